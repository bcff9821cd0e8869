package testenv

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Certificate is a certificate with its key, which can also sign others.
type Certificate struct {
	// PEM holds the certificate alone.
	PEM []byte
	// TLS is for a server in the test's own process.
	TLS tls.Certificate

	key []byte
}

// NewCertificate makes a certificate for the names. A nil issuer makes it sign itself.
// It is valid in virtual time too.
func NewCertificate(t testing.TB, issuer *Certificate, names ...string) *Certificate {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: rand.Text()}, DNSNames: names, IsCA: issuer == nil, BasicConstraintsValid: true,
		NotBefore: time.Date(1999, 1, 1, 0, 0, 0, 0, time.UTC), NotAfter: time.Now().AddDate(1, 0, 0),
	}
	parent, signer := template, key
	if issuer != nil {
		parent, signer = issuer.TLS.Leaf, issuer.TLS.PrivateKey.(*ecdsa.PrivateKey)
	}
	der, err := x509.CreateCertificate(rand.Reader, template, parent, &key.PublicKey, signer)
	require.NoError(t, err)
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(t, err)
	c := &Certificate{
		PEM: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}),
		key: pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}),
	}
	c.TLS, err = tls.X509KeyPair(c.PEM, c.key)
	require.NoError(t, err)
	return c
}

// File writes the certificate and its key to a file, and returns its path.
func (c *Certificate) File(t testing.TB) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "server.pem")
	require.NoError(t, os.WriteFile(path, append(c.key[:len(c.key):len(c.key)], c.PEM...), 0o600))
	return path
}

// prosodyLogin returns the settings for logins, which are in the clear for nil.
func (c *Certificate) prosodyLogin(t testing.TB) string {
	if c == nil {
		return prosodyPlain
	}
	return fmt.Sprintf(`
modules_enabled = { "saslauth", "roster", "disco", "ping", "tls" }
authentication = "internal_hashed"
c2s_require_encryption = true
ssl = { certificate = %[1]q, key = %[1]q }
`, c.File(t))
}

// SetPassword changes the password of an account, and leaves its sessions alone.
func (p *Prosody) SetPassword(t testing.TB, user, password string) {
	t.Helper()
	path := filepath.Join(p.accountsDir(), prosodyFileName(user)+".dat")
	require.NoError(t, os.WriteFile(path, fmt.Appendf(nil, "return { password = [[%s]] };\n", password), 0o600))
}

// EjabberdAsShipped returns a configuration with Debian's settings for clients: STARTTLS,
// hashed passwords, and its limits on size and rate.
func (c *Certificate) EjabberdAsShipped(t testing.TB, users ...string) EjabberdConfig {
	t.Helper()
	return EjabberdConfig{
		Users:    users,
		Listener: ", starttls_required: true, max_stanza_size: 262144, shaper: c2s_shaper",
		Global: fmt.Sprintf("certfiles: [%q]\nauth_password_format: scram\n"+
			"shaper: {normal: {rate: 3000, burst_size: 20000}}\nshaper_rules: {c2s_shaper: normal}\n", c.File(t)),
	}
}
