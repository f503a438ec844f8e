package policy_test

import (
	"fmt"
	"log"

	"github.com/slotd/slotd/pkg/policy"
)

func ExamplePolicy_Exec() {
	p, err := new(policy.Policy).Exec([]byte(`
		CREATE WORKLOAD all SETTINGS max_concurrent_queries = 100;
		CREATE WORKLOAD dashboards IN all SETTINGS weight = 9`))
	if err != nil {
		log.Panic(err)
	}
	written, err := p.YAML()
	if err != nil {
		log.Panic(err)
	}
	fmt.Print(written)
	// Output:
	// workloads:
	//   - name: all
	//     max_concurrent_queries: 100
	//   - name: dashboards
	//     parent: all
	//     weight: 9
}
