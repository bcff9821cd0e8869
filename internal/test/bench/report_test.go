package bench

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// sample is one timed run of a load.
type sample struct {
	ops      int
	rate     float64 // operations a second
	p50, p99 time.Duration
	cpu      time.Duration // the service's processor time for each operation
	driver   float64       // the share of one core that the driver used
}

// median returns the run whose rate is the median.
func median(samples []sample) sample {
	return slices.SortedFunc(slices.Values(samples), func(a, b sample) int { return cmp.Compare(a.rate, b.rate) })[len(samples)/2]
}

// table prints the head of a Markdown table.
func table(title string, columns ...string) {
	fmt.Printf("\n### %s\n\n", title)
	row(columns...)
	fmt.Println("|---" + strings.Repeat("|--:", len(columns)-1) + "|")
}

func row(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

// figure rounds to three significant digits, and groups the thousands.
func figure(x float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'e', 2, 64), 64)
	s := strconv.FormatFloat(rounded, 'f', -1, 64)
	for i := len(s) - 3; i > 0 && rounded >= 1000; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

func millis(d time.Duration) string { return figure(d.Seconds()*1e3) + " ms" }
func micros(d time.Duration) string { return figure(d.Seconds()*1e6) + " µs" }
func mebibytes(n int) string        { return figure(float64(n)/(1<<20)) + " MiB" }
func percent(x float64) string      { return fmt.Sprintf("%.0f%%", 100*x) }

// ratio rounds down, so that a miss never reads as a hit.
func ratio(a, b float64) string {
	if a/b >= 10 {
		return fmt.Sprintf("%.0fx", math.Floor(a/b))
	}
	return fmt.Sprintf("%.2fx", math.Floor(100*(a/b))/100)
}
