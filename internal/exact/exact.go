// Package exact does the arithmetic of shares and capacities on decimals, so
// that 0.29 of 100 slots is 29 and 0.3 cores at 0.1 a slot is 3. Binary
// floating point gives 28 and 2.
//
// It imports nothing of slotd.
package exact

import (
	"math"
	"math/big"
	"strconv"
)

// Number is an immutable rational number.
type Number struct{ rat *big.Rat }

// Int returns n as a Number.
func Int(n int64) Number { return Number{new(big.Rat).SetInt64(n)} }

// Decimal returns the shortest decimal that reads back as f: the number that a
// person typed to get f. NaN and the infinities, which callers refuse
// beforehand with Finite, count as zero.
func Decimal(f float64) Number {
	rat, ok := new(big.Rat).SetString(strconv.FormatFloat(f, 'g', -1, 64))
	if !ok {
		return Int(0)
	}
	return Number{rat}
}

// Finite reports whether f is neither NaN nor infinite.
func Finite(f float64) bool { return !math.IsNaN(f) && !math.IsInf(f, 0) }

// Plus returns n + m.
func (n Number) Plus(m Number) Number { return Number{new(big.Rat).Add(n.rat, m.rat)} }

// Times returns n × m.
func (n Number) Times(m Number) Number { return Number{new(big.Rat).Mul(n.rat, m.rat)} }

// Over returns n ÷ m. m must not be zero.
func (n Number) Over(m Number) Number { return Number{new(big.Rat).Quo(n.rat, m.rat)} }

// Less reports whether n < m.
func (n Number) Less(m Number) bool { return n.rat.Cmp(m.rat) < 0 }

// IsInt reports whether n is a whole number.
func (n Number) IsInt() bool { return n.rat.IsInt() }

// Floor rounds down, and saturates at the ends of the int64 range.
func (n Number) Floor() int64 {
	floor := new(big.Int).Div(n.rat.Num(), n.rat.Denom())
	switch {
	case floor.IsInt64():
		return floor.Int64()
	case floor.Sign() > 0:
		return math.MaxInt64
	default:
		return math.MinInt64
	}
}

// Float returns the float64 nearest to n.
func (n Number) Float() float64 {
	f, _ := n.rat.Float64()
	return f
}
