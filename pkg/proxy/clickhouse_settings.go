package proxy

import (
	"maps"
	"math"
	"strconv"
	"strings"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/pkg/client"
)

// settingsOf returns the workload's settings, narrowed to the ticket's allowance.
func (c clickHouse) settingsOf(t *client.Ticket) map[string]string {
	limits := map[string]string{}
	if c.settings != NoSettings {
		maps.Copy(limits, t.Settings())
	}
	memory, cores := t.Allowance()
	for name, most := range map[string]int64{"max_memory_usage": memory, "max_threads": int64(math.Ceil(cores))} {
		if most > 0 && c.settings == AllSettings {
			limits[name] = stricter(name, strconv.FormatInt(most, 10), limits[name])
		}
	}
	return limits
}

// amount reads a number such as 30, 0.5 or 1Gi. It rounds up, since an old server
// would take 0.5 for 0.
func amount(value string) (int64, bool) {
	if number, err := strconv.ParseFloat(value, 64); err == nil {
		return int64(math.Ceil(number)), number >= 0 && number < 1<<62
	}
	number, err := setting.Bytes(value)
	return number, err == nil
}

// stricter returns wish if that asks for less than limit, and otherwise limit. Only of
// some settings is it known which way is less, and to all of those 0 is no limit.
func stricter(name, limit, wish string) string {
	most, isNumber := amount(limit)
	wished, wishIsNumber := amount(wish)
	isCap := strings.HasPrefix(name, "max_") || name == "queue_max_wait_ms"
	if isNumber && wishIsNumber && wished > 0 && (name == "priority" && wished > most || isCap && (most == 0 || wished < most)) { // Priority 1 is the highest.
		return strconv.FormatInt(wished, 10)
	}
	return limit
}
