package feature

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/policy"
)

func TestEveryFieldOfAPolicyIsOfRelease1OrAFeature(t *testing.T) {
	known := slices.Concat(release1Words, Own())
	var check func(reflect.Type)
	check = func(of reflect.Type) {
		for field := range of.Fields() {
			name := storedName(field)
			if !slices.ContainsFunc(known, func(word string) bool { return word == name || strings.HasPrefix(word, name+"=") }) {
				t.Errorf("add %q to Own, or release 1 would be given it", name)
			}
			if field.Type.Kind() == reflect.Slice && field.Type.Elem().Kind() == reflect.Struct {
				check(field.Type.Elem())
			}
		}
	}
	check(reflect.TypeFor[policy.Policy]())
}

func TestAPolicyNeedsTheWordsThatRelease1Lacks(t *testing.T) {
	p := testkit.FromSQL(t, testkit.CPUExample+`
		CREATE RESOURCE s3 (READ DISK s3, WRITE ANY DISK);
		CREATE WORKLOAD w IN all SETTINGS queue_order = 'fair', max_burst_queries = 0, max_io_requests = 2 FOR s3, weight = 2 FOR ORG 'acme'`)
	testkit.Equal(t, "the needs of a policy of release 1", fmt.Sprint(OfPolicy(p)), "[]")

	later := &p.Workloads[len(p.Workloads)-1]
	later.QueueOrder = "lifo"
	later.Orgs["acme"]["priority"] = 1
	later.For["s3"]["max_seeks"] = 1
	p.Resources[0].Operations[0].Kind = "GPU"
	testkit.Equal(t, "those of a later one", fmt.Sprint(OfPolicy(p)), "[Kind=GPU max_seeks orgs.priority queue_order=lifo]")
}

func TestARefusalNamesTheMemberAndWhatItLacks(t *testing.T) {
	testkit.OK(t, Own().Require("leader new", Seal, Tally))
	testkit.Equal(t, "the error", fmt.Sprint(Set{Tally}.Require("leader old", Seal, Tally)),
		"leader old is of a release that does not understand seal: upgrade it first")
}
