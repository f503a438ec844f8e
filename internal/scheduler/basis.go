package scheduler

import (
	"fmt"

	"github.com/dustin/go-humanize"
)

// Basis is why a query got its workload.
type Basis struct {
	rule rule
	// unknown is true if it named a workload that does not exist.
	unknown              bool
	scanBytes, longAbove int64
}

type rule uint8

const (
	unrecorded rule = iota
	byPin
	byName
	byKind
	byLongScan
	byShortScan
	byDefault
)

func (b Basis) String() string {
	size, threshold := humanize.IBytes(uint64(b.scanBytes)), humanize.IBytes(uint64(b.longAbove))
	why := ""
	switch b.rule {
	case unrecorded:
	case byPin:
		why = "its user is pinned to it"
	case byName:
		why = "the query names it"
	case byKind:
		why = "its kind is background work"
	case byLongScan:
		why = fmt.Sprintf("its scan of %s is over the %s that counts as short on these nodes", size, threshold)
	case byShortScan:
		if why = "it gives no scan size"; b.scanBytes > 0 {
			why = fmt.Sprintf("its scan of %s is within the %s that counts as short on these nodes", size, threshold)
		}
	case byDefault:
		why = "it is the default"
	}
	if b.unknown {
		return "the workload that the query names does not exist, and " + why
	}
	return why
}
