package daemon

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store"
)

// readings are metrics that are read at each scrape. One that cannot be read is left out.
type readings func(out chan<- prometheus.Metric)

// Describe implements [prometheus.Collector], and promises no set of metrics.
func (readings) Describe(chan<- *prometheus.Desc) {}

// Collect implements [prometheus.Collector].
func (r readings) Collect(out chan<- prometheus.Metric) { r(out) }

func gauge[N int | int64 | float64](name, help string, value N) prometheus.Metric {
	return prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, nil), prometheus.GaugeValue, float64(value))
}

func loadReadings(service *pubsub.Service, t *traffic) readings {
	return func(out chan<- prometheus.Metric) {
		status, stuck := service.Status(), t.stuck()
		if stuck > 0 {
			status.Output++
		}
		out <- gauge("pubsubd_request_backlog", "Requests that were accepted and have not ended.", status.Requests)
		out <- gauge("pubsubd_output_backlog", "Fan-outs and writes that wait for the server to read.", status.Output)
		out <- gauge("pubsubd_stall_seconds", "Time that the oldest transaction or write under way has taken.", max(status.Busy, stuck).Seconds())
		sent := prometheus.NewDesc("pubsubd_sent_bytes_total", "Bytes written to the server.", nil, nil)
		out <- prometheus.MustNewConstMetric(sent, prometheus.CounterValue, float64(t.bytes.Load()))
	}
}

func (p *writeProbe) collect(out chan<- prometheus.Metric) {
	writable := 0
	if p.check() == nil {
		writable = 1
	}
	out <- gauge("pubsubd_store_writable", "Whether the store takes writes.", writable)
}

func usageReadings(db store.Store) readings {
	return func(out chan<- prometheus.Metric) {
		monitor, ok := db.(store.Monitor)
		if !ok {
			return
		}
		ctx, cancel := context.WithTimeout(context.Background(), probeTimeout)
		defer cancel()
		size, free, err := monitor.Usage(ctx)
		if err == nil {
			out <- gauge("pubsubd_store_size_bytes", "Bytes that the store takes.", size)
		}
		if err == nil && free >= 0 {
			out <- gauge("pubsubd_store_free_bytes", "Bytes free on the store's disk.", free)
		}
	}
}
