package daemon

import (
	"cmp"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// metrics turns what the service and the connection report into Prometheus's terms.
type metrics struct {
	registry  *prometheus.Registry
	connected prometheus.Gauge
	connects  prometheus.Counter
	stalls    *prometheus.CounterVec
}

func newMetrics() *metrics {
	r := prometheus.NewRegistry()
	r.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	stalls := promauto.With(r).NewCounterVec(prometheus.CounterOpts{Name: "pubsubd_stalls_total", Help: "Times that the service was held up."}, []string{"cause"})
	for _, cause := range []string{causeServer, causeStore, causeRequest} {
		stalls.WithLabelValues(cause) // so that the first is an increase
	}
	return &metrics{
		stalls:    stalls,
		registry:  r,
		connected: promauto.With(r).NewGauge(prometheus.GaugeOpts{Name: "pubsubd_connected", Help: "Whether the server connection is up."}),
		connects:  promauto.With(r).NewCounter(prometheus.CounterOpts{Name: "pubsubd_connects_total", Help: "Connections that the server accepted."}),
	}
}

func (m *metrics) connection(err error) {
	if err != nil {
		m.connected.Set(0)
		return
	}
	m.connected.Set(1)
	m.connects.Inc()
}

func (m *metrics) observer() pubsub.Observer {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return promauto.With(m.registry).NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	histogram := func(name, help string, buckets []float64, labels ...string) *prometheus.HistogramVec {
		return promauto.With(m.registry).NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}, labels)
	}
	seconds := prometheus.ExponentialBuckets(0.0001, 4, 9)
	requests := counter("pubsubd_requests_total", "Finished requests.", "op", "outcome")
	latency := histogram("pubsubd_request_duration_seconds", "Time that requests took.", seconds, "op")
	commits := histogram("pubsubd_commit_duration_seconds", "Time that store updates took.", seconds, "outcome")
	shared := histogram("pubsubd_commit_requests", "Requests that shared a store update.", prometheus.ExponentialBuckets(1, 4, 6)).WithLabelValues()
	sent := counter("pubsubd_sent_stanzas_total", "Stanzas handed to the connection.", "outcome")
	damaged := counter("pubsubd_damaged_records_total", "Damaged things that were met in the store.").WithLabelValues()
	return pubsub.Observer{
		Damage: func(pubsub.Damage) { damaged.Inc() },
		Request: func(op string, outcome wire.Condition, took time.Duration) {
			requests.WithLabelValues(op, cmp.Or(string(outcome), "ok")).Inc()
			latency.WithLabelValues(op).Observe(took.Seconds())
		},
		Commit: func(requests int, took time.Duration, err error) {
			commits.WithLabelValues(outcome(err)).Observe(took.Seconds())
			shared.Observe(float64(requests))
		},
		Sent: func(stanzas int, err error) { sent.WithLabelValues(outcome(err)).Add(float64(stanzas)) },
	}
}

func outcome(err error) string {
	if err != nil {
		return "error"
	}
	return "ok"
}

// serve listens on addr until stop is called.
func (m *metrics) serve(addr string, log *slog.Logger, healthz http.Handler) (stop func(), err error) {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{}))
	mux.Handle("GET /healthz", healthz)
	server := &http.Server{
		Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 5 * time.Minute,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	log.Info("serving metrics", "address", listener.Addr().String())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("metrics are no longer served", "error", err)
		}
	}()
	return func() {
		_ = server.Close()
		<-done
	}, nil
}
