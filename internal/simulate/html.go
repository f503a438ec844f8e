package simulate

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/slotd/slotd/internal/replay"
)

//go:embed report.html
var pageText string

// The size of a chart's plot, and the number of colours that the page has.
const plotWidth, plotHeight, colours = 440, 150, 8

type page struct {
	Trace   string
	Table   [][]string
	Legend  []series
	Reports []*Report
	// Charts has a row for each measure, with a chart for each report.
	Charts [][]chart
}

type chart struct {
	Title, Top, Left, Right string
	Series                  []series
}

type series struct {
	Name, Points string
	Colour       int
}

// measure is one kind of chart. All reports draw it to one scale.
type measure struct {
	title string
	of    func(r *Report, w *WorkloadReport) []float64
	// ends labels the x axis, which has so many points.
	ends  func(r *Report, points int) (left, right string)
	label func(float64) string
}

func overTime(r *Report, points int) (left, right string) {
	return "0", span(float64(r.Step.Milliseconds()) * float64(points))
}

func count(x float64) string { return humanize.FtoaWithDigits(x, 2) }

var measures = []measure{
	{"Mean queue depth", func(_ *Report, w *WorkloadReport) []float64 { return w.QueueLine }, overTime, count},
	{"Mean slots held", func(_ *Report, w *WorkloadReport) []float64 { return w.SlotLine }, overTime, count},
	{"Wait by percentile", func(_ *Report, w *WorkloadReport) (millis []float64) {
		for p := 1; p <= 100; p++ {
			millis = append(millis, replay.Percentile(w.Waits, p))
		}
		return millis
	}, func(*Report, int) (string, string) { return "p1", "p100" }, span},
	{"Slot use by node", func(r *Report, w *WorkloadReport) (parts []float64) {
		parts = make([]float64, plotWidth) // Each node is a step. Where several share a point, it is the fullest's.
		for i := range r.Nodes {
			from := i * plotWidth / r.Nodes
			for x := from; x < max((i+1)*plotWidth/r.Nodes, from+1); x++ {
				parts[x] = max(parts[x], w.on(NodeName(i)).SlotUse)
			}
		}
		return parts
	}, func(r *Report, _ int) (string, string) { return NodeName(0), NodeName(max(r.Nodes-1, 0)) }, percent},
}

func (m measure) draw(reports []*Report) (charts []chart) {
	names, top, points := Names(reports...), math.SmallestNonzeroFloat64, 2
	for _, r := range reports {
		for _, w := range r.Workloads {
			values := m.of(r, w)
			top, points = slices.Max(append(slices.Clone(values), top)), max(points, len(values))
		}
	}
	for _, r := range reports {
		c := chart{Title: m.title + ", " + r.Name, Top: m.label(top)}
		for i, name := range names {
			if w := r.Workloads[name]; w != nil {
				var line strings.Builder
				for x, y := range m.of(r, w) {
					fmt.Fprintf(&line, "%.1f,%.1f ", plotWidth*float64(x)/float64(points-1), plotHeight*(1-y/top))
				}
				c.Series = append(c.Series, series{name, line.String(), i % colours})
			}
		}
		c.Left, c.Right = m.ends(r, points)
		charts = append(charts, c)
	}
	return charts
}

// WriteHTML writes a page that needs no other file.
func WriteHTML(out io.Writer, traceName string, reports ...*Report) error {
	p := page{Trace: traceName, Table: Table(reports...), Reports: reports}
	for i, name := range Names(reports...) {
		p.Legend = append(p.Legend, series{Name: name, Colour: i % colours})
	}
	for _, m := range measures {
		p.Charts = append(p.Charts, m.draw(reports))
	}
	t, err := template.New("report").Parse(pageText)
	if err != nil {
		return err
	}
	return t.Execute(out, p)
}
