package intake

import (
	"context"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// The largest requests, in bytes.
const (
	// MaxRequestBytes is for a call of the API.
	MaxRequestBytes = 64 << 10
	// maxPolicyBytes is room for a policy's text of 2 MiB, and the other fields.
	maxPolicyBytes = 2<<20 + MaxRequestBytes
	// MaxMemberCallBytes is for a single call between the cluster's processes.
	MaxMemberCallBytes = 4 << 20
	// MaxMemberMessageBytes is for a message of a gRPC stream between them.
	MaxMemberMessageBytes = 64 << 20
)

// A request has smallRequestWait to arrive. One of over MaxRequestBytes has
// TransferWait, and so does a caller to take a reply.
const (
	smallRequestWait = 10 * time.Second
	TransferWait     = 30 * time.Second
)

// A report is a call whose reply grows with the cluster. Its memory can be charged only
// once it is made, so only maxReports of each are made at a time.
const (
	maxReports = 16
	reportWait = 10 * time.Second
)

var reports = []string{
	apiv1.Leader_ListTickets_FullMethodName,
	apiv1.Leader_GetStatus_FullMethodName,
	apiv1.Leader_GetActivity_FullMethodName,
	apiv1.Policies_GetPolicy_FullMethodName,
	apiv1.Policies_ExecuteSql_FullMethodName,
	apiv1.Policies_ListWorkloads_FullMethodName,
	apiv1.Policies_ListResources_FullMethodName,
	apiv1.Policies_GetScheduler_FullMethodName,
}

// turns has a semaphore for each report.
type turns map[string]chan struct{}

func newTurns() turns {
	t := turns{}
	for _, method := range reports {
		t[method] = make(chan struct{}, maxReports)
	}
	return t
}

func maxRequest(method string, class Class, streams bool) int {
	switch {
	case class == Member && streams:
		return MaxMemberMessageBytes
	case class == Member:
		return MaxMemberCallBytes
	case method == apiv1.Policies_PutPolicy_FullMethodName, method == apiv1.Policies_ExecuteSql_FullMethodName:
		return maxPolicyBytes
	}
	return MaxRequestBytes
}

// Begin is Work for a call of a gRPC method, however it has arrived. A report first
// waits for its turn.
func (c *Call) Begin(ctx context.Context, method string) (done func(), _ *apiv1.Error) {
	if c == nil {
		return c.Work(), nil
	}
	turn := c.conn.listener.intake.turns[method]
	if turn == nil {
		return c.Work(), nil
	}
	ctx, cancel := context.WithTimeout(ctx, reportWait)
	defer cancel()
	select {
	case turn <- struct{}{}:
	case <-ctx.Done():
		return nil, apierr.Unavailable("this process is answering %d such calls already: try again, or use another", maxReports)
	}
	worked := c.Work()
	return func() {
		worked()
		<-turn
	}, nil
}
