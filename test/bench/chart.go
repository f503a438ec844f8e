package main

import (
	"bytes"
	"cmp"
	"fmt"
	"html"
	"slices"
	"strings"
)

// chart draws a bar for each contender's median cycles a second, with a line
// across its spread.
func chart(r report) []byte {
	const left, widest, row, top = 190.0, 440.0, 30, 44
	var bars []*figure
	most := 0.0
	for _, name := range []string{slotdEmbedded, slotdGRPC, slotdHTTP, redisDurable, redisVolatile, redisPipelined, etcdMutex} {
		if f := r.Figures.find(name); f != nil {
			bars, most = append(bars, f), max(most, f.Most)
		}
	}
	slices.SortFunc(bars, func(a, b *figure) int { return cmp.Compare(b.Median, a.Median) })
	var svg bytes.Buffer
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="720" height="%d" font-family="sans-serif" font-size="13" fill="#1f2328">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="12" y="24" font-weight="bold">Admit-and-release cycles a second, %d callers, %s</text>
`, top+row*len(bars)+8, r.Callers, html.EscapeString(r.Machine))
	for i, f := range bars {
		y, x, colour := top+row*i, func(cycles float64) float64 { return left + widest*cycles/most }, "#afb8c1"
		if strings.HasPrefix(f.Name, slotdEmbedded) {
			colour = "#54aeff"
		}
		fmt.Fprintf(&svg, `<text x="%.0f" y="%d" text-anchor="end">%s</text><rect x="%.0f" y="%d" width="%.1f" height="20" fill="%s"/>`,
			left-8, y+15, html.EscapeString(f.Name), left, y, x(f.Median)-left, colour)
		fmt.Fprintf(&svg, `<path d="M%.1f %dH%.1f" stroke="#1f2328"/><text x="%.1f" y="%d">%s</text>`+"\n",
			x(f.Least), y+10, x(f.Most), x(f.Most)+8, y+15, rounded(f.Median))
	}
	return append(svg.Bytes(), "</svg>\n"...)
}
