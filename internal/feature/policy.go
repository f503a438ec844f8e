package feature

import (
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/slotd/slotd/pkg/policy"
)

// release1Words is all that a policy of release 1 can say. It never changes.
var release1Words Set = append(strings.Fields(`
	throw_on_unknown_workload default_workload long_workload background_workload base_speed_mib core_share base_seconds
	limit_cpu fixed_allowance reserved_ttl_ms merge_workload mutation_workload
	cpu_slot_preemption cpu_slot_quantum_ns cpu_slot_preemption_timeout_ms
	resources workloads pinned_users name parent locked user org workload operations Disk
	priority weight max_concurrent_queries max_concurrent_queries_per_org max_concurrent_queries_per_user
	max_waiting_queries max_waiting_queries_per_org max_queries_per_second max_burst_queries max_slot_share guaranteed_slot_share
	slots_per_node max_nodes_per_query max_nodes_per_org resource_share queue_timeout_ms bypass engine_settings
	node_selection=all node_selection=org node_selection=stream node_selection=any
	role_group=both role_group=interactive role_group=background
	queue_order=fifo queue_order=fair fair_by=grants fair_by=slot_time on_user_limit=queue on_user_limit=reject
	max_io_requests max_bytes_inflight max_bytes_per_second max_burst_bytes max_concurrent_threads
	max_concurrent_threads_ratio_to_cores max_cpus max_cpu_share max_burst_cpu_seconds
	for orgs orgs.weight orgs.max_concurrent_queries_per_org orgs.max_concurrent_queries_per_user orgs.max_waiting_queries_per_org
	Kind=READ Kind=WRITE Kind=QUERY`), "Kind=MASTER THREAD", "Kind=WORKER THREAD")

// OfPolicy returns the features that a member needs to read the policy: the words
// in it that release 1 lacks.
//
// A word is the name of a setting that is set, "NAME=VALUE" for a setting with a few
// named values, or "orgs.NAME" for one that is set for an organization. The words come
// from the policy's own fields, so a new setting cannot be overlooked: until it is in
// [Own], every member refuses it.
func OfPolicy(p *policy.Policy) Set {
	words := map[string]bool{}
	collectWords(reflect.ValueOf(p), "", words)
	return slices.DeleteFunc(slices.Sorted(maps.Keys(words)), release1Words.Has)
}

// collectWords adds the words in value, which is that of the named field.
func collectWords(value reflect.Value, field string, words map[string]bool) {
	switch kind := value.Kind(); {
	case value.IsZero():
		return
	case kind == reflect.String && value.Type() != reflect.TypeFor[string]():
		words[field+"="+value.String()] = true
		return
	case value.Type() == reflect.TypeFor[policy.Overrides]():
		for _, setting := range value.MapKeys() {
			words[overrideWord(field, setting.String())] = true
		}
	case kind == reflect.Pointer:
		collectWords(value.Elem(), field, words)
	case kind == reflect.Slice || kind == reflect.Map:
		for _, element := range value.Seq2() {
			collectWords(element, field, words)
		}
	case kind == reflect.Struct:
		for inner, innerValue := range value.Fields() {
			collectWords(innerValue, storedName(inner), words)
		}
	}
	if field != "" {
		words[field] = true
	}
}

// overrideWord has a prefix only for organizations, because any numeric setting can
// be given for a resource.
func overrideWord(field, setting string) string {
	if field == "for" {
		return setting
	}
	return field + "." + setting
}

func storedName(field reflect.StructField) string {
	name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
	if name == "" {
		return field.Name
	}
	return name
}
