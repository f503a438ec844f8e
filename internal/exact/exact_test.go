package exact

import (
	"math"
	"testing"
)

func TestFloorIsExactWhereFloatsAreNot(t *testing.T) {
	for name, c := range map[string]struct {
		got  Number
		want int64
	}{
		"0.29 of 100":     {Decimal(0.29).Times(Int(100)), 29},
		"0.3 over 0.1":    {Decimal(0.3).Over(Decimal(0.1)), 3},
		"0.7 plus 0.1":    {Decimal(0.7).Plus(Decimal(0.1)).Times(Int(10)), 8},
		"rounds down":     {Decimal(-0.5), -1},
		"saturates above": {Decimal(1e300), math.MaxInt64},
		"saturates below": {Decimal(-1e300), math.MinInt64},
	} {
		if got := c.got.Floor(); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
