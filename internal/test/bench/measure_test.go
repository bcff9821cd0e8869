package bench

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

var (
	chosen   = flag.String("measure", "", "the `list` of workloads, or all: peers, scale, fanout, queue, memory, fairness")
	storeSet = flag.String("stores", "memory,sqlite,postgresql", "the `list` of pubsubd's stores")
	duration = flag.Duration("duration", 1500*time.Millisecond, "how long each run starts operations")
	rounds   = flag.Int("rounds", 3, "how many runs each median is taken from")
	shrink   = flag.Int("shrink", 1, "divide the large sizes by 10 or 100, for a quick look")
)

// TestMeasure prints the tables of docs/performance.md. It fails on a wrong reply,
// and never on a figure.
func TestMeasure(t *testing.T) {
	if *chosen == "" {
		t.Skip("no -measure flag")
	}
	workloads := map[string]func(*testing.T){
		"peers": measurePeers, "scale": measureScale, "fanout": measureFanOut, "queue": measureQueue, "memory": measureMemory,
		"fairness": measureFairness,
	}
	names := strings.Split(strings.Replace(*chosen, "all", "peers,scale,fanout,queue,memory,fairness", 1), ",")
	for _, name := range names {
		require.Contains(t, workloads, name, "-measure")
	}
	require.Len(t, stores(), strings.Count(*storeSet, ",")+1, "-stores takes memory, sqlite and postgresql")
	require.Contains(t, []int{1, 10, 100}, *shrink, "-shrink")
	require.True(t, *rounds > 0 && *duration > 0, "-rounds and -duration must be positive")
	t.Setenv("CI", "true") // a missing server is a failure

	cpu, _ := os.ReadFile("/proc/cpuinfo")
	model, _, _ := strings.Cut(string(after(after(cpu, "model name"), ": ")), "\n")
	fmt.Printf("%d cores of %s, %s; medians of %d runs of %s.\n", runtime.NumCPU(), model, runtime.Version(), *rounds, *duration)
	for _, name := range names {
		before, began := stolenTime(t), time.Now()
		t.Run(name, workloads[name])
		share := (stolenTime(t) - before).Seconds() / time.Since(began).Seconds() / float64(runtime.NumCPU())
		fmt.Printf("\nThe machine's host took %s of the processor time meanwhile.\n", percent(share))
	}
}

func stores() []string {
	return slices.DeleteFunc([]string{memory, sqlite, postgres}, func(store string) bool {
		return !slices.Contains(strings.Split(*storeSet, ","), strings.ToLower(store))
	})
}

// trial makes one timed run.
type trial func() sample

// trial runs new loads side by side, and reports on the last.
func (tg *target) trial(t *testing.T, makers ...func() load) trial {
	return func() sample {
		var loads []load
		for _, newLoad := range makers {
			loads = append(loads, newLoad())
		}
		service, driver, began := cpuTime(t, tg.pid), cpuTime(t, os.Getpid()), time.Now()
		samples, err := drive(tg.conn, *duration, loads...)
		require.NoError(t, err, tg.name)
		s := samples[len(samples)-1]
		s.cpu = (cpuTime(t, tg.pid) - service) / time.Duration(s.ops)
		s.driver = (cpuTime(t, os.Getpid()) - driver).Seconds() / time.Since(began).Seconds()
		return s
	}
}

// compare runs the trials in turn, so that a slow spell of the machine falls on all
// of them, and returns their medians.
func compare(trials ...trial) []sample {
	samples := make([][]sample, len(trials))
	for range *rounds {
		for i, run := range trials {
			samples[i] = append(samples[i], run())
		}
	}
	medians := make([]sample, len(trials))
	for i := range samples {
		medians[i] = median(samples[i])
	}
	return medians
}

func measurePeers(t *testing.T) {
	targets := []*target{startProsody(t), startEjabberd(t)}
	for _, store := range stores() {
		targets = append(targets, startPubsubd(t, store))
	}
	targets = append(targets, startBehindProsody(t))

	const subscribers = 100
	var publish, fetch, notify, lone []trial
	for _, tg := range targets {
		nd := newNode("full", 1000)
		tg.do(t, nd.create(), nd.publish().with(inFlight, nd.size))
		publish = append(publish, tg.trial(t, nd.publish))
		fetch = append(fetch, tg.trial(t, nd.fetch))
		notify = append(notify, tg.trial(t, tg.audience(t, "heard", subscribers).publish))
		lone = append(lone, tg.trial(t, func() load { return nd.publish().with(1, 0) }))
	}
	for _, w := range []struct {
		title  string
		each   int
		trials []trial
	}{
		{"Publish to a full node of 1,000 items", 1, publish},
		{"Fetch the last 20 items", 1, fetch},
		{"Notifications, 100 subscribers", subscribers, notify},
		{"A lone publish", 1, lone},
	} {
		samples := compare(w.trials...)
		better := max(samples[0].rate, samples[1].rate)
		table(w.title, "Service", "Per second", "To the better peer", "p50", "p99", "CPU each", "Peak memory", "Driver")
		for i, s := range samples {
			row(targets[i].name, figure(s.rate*float64(w.each)), ratio(s.rate, better), millis(s.p50), millis(s.p99),
				micros(s.cpu/time.Duration(w.each)), mebibytes(targets[i].peakMemory(t)), percent(s.driver))
		}
	}
}

func measureScale(t *testing.T) {
	items, others := 1_000_000 / *shrink, 100_000 / *shrink
	many, among := figure(float64(items))+" items", figure(float64(others))+" nodes"
	var spreads, footprints [][]string
	table("Large nodes, and many nodes", "Per second", "1,000 items", many, "Among "+among)
	for _, store := range stores() {
		t.Run(store, func(t *testing.T) {
			small, large, crowded := startPubsubd(t, store), startPubsubd(t, store), startPubsubd(t, store)
			neighbours := newCrowd(others)
			targets := []*target{small, large, crowded}
			nodes := []*node{small.full(t, "n", 1000), newNode("n", items), crowded.full(t, "n", 1000)}
			large.do(t, nodes[1].create())
			var filling errgroup.Group
			filling.Go(func() error { return complete(large.conn, nodes[1].fill()) })
			filling.Go(func() error { return complete(crowded.conn, neighbours.publish().with(1000, others)) })
			require.NoError(t, filling.Wait())

			measure := func(name string, newLoad func(*node) load) {
				var trials []trial
				for i, tg := range targets {
					trials = append(trials, tg.trial(t, func() load { return newLoad(nodes[i]) }))
				}
				s := compare(trials...)
				t.Logf("CPU for each %s: %s, %s, %s", name, micros(s[0].cpu), micros(s[1].cpu), micros(s[2].cpu))
				row(store+": "+name, figure(s[0].rate), relative(s[1], s[0]), relative(s[2], s[0]))
			}
			measure("compare-and-publish", (*node).compareAndPublish) // first, while the items from fill are there
			measure("publish", (*node).publish)
			measure("fetch the last 20", (*node).fetch)
			footprint := []string{store, mebibytes(small.peakMemory(t)), mebibytes(large.peakMemory(t)), mebibytes(crowded.peakMemory(t)), ""}

			sparse := startPubsubd(t, store)
			few := sparse.crowd(t, 1000)
			spread := func(name string, newLoad func(*crowd) load) {
				s := compare(sparse.trial(t, func() load { return newLoad(few) }), crowded.trial(t, func() load { return newLoad(neighbours) }))
				spreads = append(spreads, []string{store + ": " + name, figure(s[0].rate), relative(s[1], s[0])})
			}
			spread("compare-and-publish", (*crowd).compareAndPublish)
			spread("publish", (*crowd).publish)
			spread("fetch", (*crowd).fetch)

			if store != memory {
				footprint[4] = millis(compare(func() sample {
					took := large.restart(t, nodes[1].fetch().with(1, 1))
					return sample{rate: 1 / took.Seconds(), p50: took}
				})[0].p50)
			}
			footprints = append(footprints, footprint)
		})
	}
	table("Each request to another node", "Per second", "1,000 nodes", among)
	for _, cells := range spreads {
		row(cells...)
	}
	table("Peak memory and start time of pubsubd", "Store", "1,000 items", many, among, "Start to first fetch, "+many)
	for _, cells := range footprints {
		row(cells...)
	}
}

func relative(s, base sample) string { return figure(s.rate) + " (" + ratio(s.rate, base.rate) + ")" }

func measureFanOut(t *testing.T) {
	tg := startPubsubd(t, memory)
	other := newNode("other", 1000)
	other.owner = "other@" + users
	tg.do(t, other.create())
	bystander := func() load { return other.publish().with(1, 0) }

	sizes := slices.Compact([]int{1000, max(10_000 / *shrink, 1000), 100_000 / *shrink})
	var trials []trial
	for i, size := range sizes {
		nd := tg.audience(t, fmt.Sprint("wide", i), size)
		publish := func() load { return nd.publish().with(2, 0) }
		trials = append(trials, tg.trial(t, publish), tg.trial(t, publish, bystander))
	}
	samples := compare(trials...)
	table("Fan-out", "Subscribers", "Notifications a second", "CPU each", "Publish to last notification", "Other node's p50", "Other node's p99")
	for i, size := range sizes {
		s, beside := samples[2*i], samples[2*i+1]
		row(figure(float64(size)), figure(s.rate*float64(size)), micros(s.cpu/time.Duration(size)), millis(s.p50), millis(beside.p50), millis(beside.p99))
	}
}

func measureQueue(t *testing.T) {
	program := filepath.Join(t.TempDir(), "jetstream")
	out, err := exec.Command("go", "build", "-C", "jetstream", "-buildvcs=false", "-o", program).CombinedOutput()
	require.NoError(t, err, "%s", out)
	jetStream := func(flags ...string) trial {
		return func() (s sample) {
			out, err := exec.Command(program, slices.Concat(flags, []string{
				"-dir", t.TempDir(), "-duration", duration.String(), "-window", fmt.Sprint(inFlight), "-size", fmt.Sprint(payloadSize),
			})...).CombinedOutput()
			require.NoError(t, err, "%s", out)
			_, err = fmt.Sscan(string(out), &s.rate, &s.p50, &s.p99)
			require.NoError(t, err, "%s", out)
			return s
		}
	}
	names := []string{"JetStream, memory", "JetStream, memory, server apart", "JetStream, file, synced"}
	trials := []trial{jetStream("-storage", "memory"), jetStream("-storage", "memory", "-apart"), jetStream("-storage", "synced")}
	for _, store := range stores() {
		tg := startPubsubd(t, store)
		names, trials = append(names, tg.name), append(trials, tg.trial(t, tg.queue(t).work))
	}
	samples := compare(trials...)
	table("Queue: publish to confirmed delete", "Service", "Jobs a second", "To JetStream, equally durable", "p50", "p99")
	for i, s := range samples {
		peer := samples[2]
		if strings.Contains(names[i], memory) {
			peer = samples[0]
		}
		row(names[i], figure(s.rate), ratio(s.rate, peer.rate), millis(s.p50), millis(s.p99))
	}
}

func measureMemory(t *testing.T) {
	liveHeap := func() float64 {
		runtime.GC()
		runtime.GC() // the second empties the pools
		var m runtime.MemStats
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	tg := startInProcess(t, "memory:")
	nd := newNode("n", 1_000_000 / *shrink)
	tg.do(t, nd.create())
	before := liveHeap()
	table("Memory for each item of the memory store", "Node", "Payload and id", "Live heap", "Overhead")
	for _, name := range []string{figure(float64(nd.size)) + " items", "after each is replaced"} {
		tg.do(t, nd.publish().with(inFlight, nd.size))
		own, each := float64(payloadSize+16), (liveHeap()-before)/float64(nd.size)
		row(name, figure(own)+" B", figure(each)+" B", figure(each-own)+" B")
	}
}
