package auth

import (
	"slices"
	"strings"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// rights has the roles that may make each call, besides Admin. A call that is not
// here is for the cluster's own processes, so a new one starts out closed.
var rights = map[string][]Role{
	apiv1.Leader_Admit_FullMethodName:         {Client},
	apiv1.Leader_RenewTicket_FullMethodName:   {Client},
	apiv1.Leader_ReleaseTicket_FullMethodName: {Client},
	apiv1.Leader_GetTicket_FullMethodName:     {Client, Read},
	apiv1.Leader_ListTickets_FullMethodName:   {Client, Read},
	apiv1.Leader_Explain_FullMethodName:       {Client, Read},
	apiv1.Leader_ExplainTicket_FullMethodName: {Client, Read},
	apiv1.Leader_GetStatus_FullMethodName:     {Client, Read},
	apiv1.Leader_GetActivity_FullMethodName:   {Client, Read},
	apiv1.Leader_DrainNode_FullMethodName:     {},

	apiv1.Policies_GetPolicy_FullMethodName:          {Read},
	apiv1.Policies_ListPolicyVersions_FullMethodName: {Read},
	apiv1.Policies_ListWorkloads_FullMethodName:      {Read},
	apiv1.Policies_ListResources_FullMethodName:      {Read},
	apiv1.Policies_GetScheduler_FullMethodName:       {Read},
	apiv1.Policies_ExecuteSql_FullMethodName:         {Read}, // Only to SELECT, which the service sees to.
	apiv1.Policies_PutPolicy_FullMethodName:          {},
	apiv1.Policies_RollBackPolicy_FullMethodName:     {},
	apiv1.Policies_ResetPolicy_FullMethodName:        {},

	apiv1.Agent_GetReservation_FullMethodName:         {Client, Read},
	apiv1.NodeScheduler_Schedule_FullMethodName:       {Client},
	apiv1.NodeScheduler_GetResourceUse_FullMethodName: {Read},
}

// open calls tell nothing of the cluster's tenants. Probes need them.
func open(method string) bool {
	return strings.HasPrefix(method, "/grpc.health.") || strings.HasPrefix(method, "/grpc.reflection.")
}

// forMembers reports whether a call is meant for the cluster's own processes.
func forMembers(method string) bool {
	_, forAPI := rights[method]
	return !forAPI && !open(method)
}

func (i Identity) may(method string) bool {
	roles, forAPI := rights[method]
	if i.Bound() && (method == apiv1.Agent_GetReservation_FullMethodName || method == apiv1.NodeScheduler_Schedule_FullMethodName) {
		return false // An agent does not know whose a ticket is.
	}
	return i.Role == node || forAPI && (i.Role == Admin || slices.Contains(roles, i.Role))
}
