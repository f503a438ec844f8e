package main

import (
	"math"
	"slices"
)

// figure has a sample for each round.
type figure struct {
	Name    string    `json:"name"`
	Unit    string    `json:"unit"`
	Median  float64   `json:"median"`
	Least   float64   `json:"least"`
	Most    float64   `json:"most"`
	Samples []float64 `json:"samples"`
}

func (f *figure) add(sample float64) {
	f.Samples = append(f.Samples, sample)
	f.Median, f.Least, f.Most = quantile(f.Samples, 0.5), slices.Min(f.Samples), slices.Max(f.Samples)
}

// figures are in the order of their first samples.
type figures []*figure

func (fs figures) find(name string) *figure {
	if at := slices.IndexFunc(fs, func(f *figure) bool { return f.Name == name }); at >= 0 {
		return fs[at]
	}
	return nil
}

func (fs *figures) add(name, unit string, sample float64) {
	if fs.find(name) == nil {
		*fs = append(*fs, &figure{Name: name, Unit: unit})
	}
	fs.find(name).add(sample)
}

// quantile interpolates between neighbours. It is 0 of no values.
func quantile(values []float64, q float64) float64 {
	if len(values) == 0 {
		return 0
	}
	sorted, at := slices.Sorted(slices.Values(values)), q*float64(len(values)-1)
	below, above := sorted[int(at)], sorted[int(math.Ceil(at))]
	return below + (above-below)*(at-math.Floor(at))
}
