package hashring_test

import (
	"fmt"

	"github.com/slotd/slotd/hashring"
)

// The output is the same in every process and every release.
func Example() {
	ring := hashring.New([]hashring.Node{
		{Name: "querier-0", Weight: 16},
		{Name: "querier-1", Weight: 16},
		{Name: "querier-2", Weight: 16},
		{Name: "querier-3", Weight: 32},
	})
	for _, stream := range []string{"nginx", "audit", "billing"} {
		fmt.Println(stream, ring.Pick(hashring.Key("acme", "logs", stream), 2))
	}
	// Output:
	// nginx [querier-2 querier-3]
	// audit [querier-3 querier-1]
	// billing [querier-0 querier-3]
}
