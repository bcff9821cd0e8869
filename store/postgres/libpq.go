package postgres

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// The driver sends the server every parameter that it does not know, and so also those of
// libpq's that are meant for the client. They are seen to here.

// take removes a parameter that the server would refuse.
func take(params map[string]string, name string) string {
	value := params[name]
	delete(params, name)
	return value
}

func applyLibpq(c *pgconn.Config) error {
	params := c.RuntimeParams
	// These only tune what we do not do.
	for _, name := range []string{"sslcompression", "gsslib", "gssdelegation", "load_balance_hosts"} {
		delete(params, name)
	}
	if params["client_encoding"] == "auto" {
		delete(params, "client_encoding")
	}
	if name := take(params, "fallback_application_name"); params["application_name"] == "" {
		params["application_name"] = name
	}
	// To pass over one of these would be less safe than was asked for.
	for _, name := range []string{"sslcrl", "sslcrldir", "requirepeer"} {
		if take(params, name) != "" {
			return fmt.Errorf("%s is not supported: remove it from the URL", name)
		}
	}
	if take(params, "gssencmode") == "require" {
		return errors.New("gssencmode=require is not supported: use sslmode")
	}
	if take(params, "requiressl") == "1" {
		return errors.New("requiressl is obsolete: write sslmode=require")
	}

	all := servers(c)
	err := errors.Join(applyKeepalives(c), applyTLSVersions(params, slices.Concat(all...)), applyAddresses(take(params, "hostaddr"), all))
	c.Host = all[0][0].Host
	return err
}

func applyKeepalives(c *pgconn.Config) error {
	values := map[string]int{"keepalives": 1, "keepalives_idle": 0, "keepalives_interval": 0, "keepalives_count": 0}
	given := false
	for name := range values {
		if text := take(c.RuntimeParams, name); text != "" {
			n, err := strconv.ParseUint(text, 10, 16)
			if err != nil {
				return fmt.Errorf("%s must be a whole number", name)
			}
			values[name], given = int(n), true
		}
	}
	if given {
		dialer := net.Dialer{KeepAlive: -1, KeepAliveConfig: net.KeepAliveConfig{
			Enable:   values["keepalives"] != 0,
			Idle:     time.Duration(values["keepalives_idle"]) * time.Second,
			Interval: time.Duration(values["keepalives_interval"]) * time.Second,
			Count:    values["keepalives_count"],
		}}
		c.DialFunc = dialer.DialContext
	}
	return nil
}

func applyTLSVersions(params map[string]string, hosts []*pgconn.FallbackConfig) error {
	versions := map[string]uint16{
		"": 0, "tlsv1": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13,
	}
	var bounds [2]uint16
	for i, name := range []string{"ssl_min_protocol_version", "ssl_max_protocol_version"} {
		var ok bool
		if bounds[i], ok = versions[strings.ToLower(take(params, name))]; !ok {
			return fmt.Errorf("%s must be TLSv1, TLSv1.1, TLSv1.2 or TLSv1.3", name)
		}
	}
	for _, h := range hosts {
		if h.TLSConfig != nil {
			h.TLSConfig.MinVersion, h.TLSConfig.MaxVersion = bounds[0], bounds[1]
		}
	}
	return nil
}

// applyAddresses has each host reached at its hostaddr. Its name still counts for its
// certificate and its password.
func applyAddresses(list string, servers [][]*pgconn.FallbackConfig) error {
	if list == "" {
		return nil
	}
	addresses := strings.Split(list, ",")
	if len(addresses) != len(servers) {
		return errors.New("hostaddr must have one address for each host")
	}
	for i, address := range addresses {
		if address == "" {
			continue
		}
		if _, err := netip.ParseAddr(address); err != nil {
			return errors.New("hostaddr must be a numeric address, such as 192.0.2.1")
		}
		for _, h := range servers[i] {
			h.Host = address
		}
	}
	return nil
}

// servers groups the tries at each server: one with TLS, one without, or both. The very
// first is a copy.
func servers(c *pgconn.Config) (servers [][]*pgconn.FallbackConfig) {
	hosts := append([]*pgconn.FallbackConfig{{Host: c.Host, Port: c.Port, TLSConfig: c.TLSConfig}}, c.Fallbacks...)
	for i, h := range hosts {
		if last := len(servers) - 1; i > 0 && len(servers[last]) == 1 && h.Host == hosts[i-1].Host && h.Port == hosts[i-1].Port &&
			(h.TLSConfig == nil) != (hosts[i-1].TLSConfig == nil) {
			servers[last] = append(servers[last], h)
		} else {
			servers = append(servers, []*pgconn.FallbackConfig{h})
		}
	}
	return servers
}
