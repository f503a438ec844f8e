package leader

import (
	"github.com/slotd/slotd/hashring"
	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Classify begins the explanation of a query that has not been sent. It returns what
// the arbiter would be asked, or nil if it would not be.
func (r remote) Classify(req *apiv1.AdmitRequest) (*wire.Ask, *apiv1.Explanation, error) {
	if err := checkRequest(req); err != nil {
		return nil, nil, err
	}
	cluster := r.view.Now()
	workload, basis, refusal := cluster.Classify(req)
	if refusal != nil {
		return nil, &apiv1.Explanation{State: rejected, Error: apierr.New(refusal.Code, "%v", refusal)}, nil
	}
	e := &apiv1.Explanation{Workload: workload.Name, Classification: basis.String()}
	stream := hashring.Key(req.GetOrg(), req.GetStreamType(), req.GetStream())
	if !workload.Bypass {
		return &wire.Ask{Workload: workload.Name, Org: req.GetOrg(), User: req.GetUser(), Actor: req.GetActor(), Stream: stream}, e, nil
	}
	e.State, e.Reason = running, new("its workload bypasses the queue")
	for _, seat := range cluster.Router.Place(scheduler.Query{Workload: workload.Name, Org: req.GetOrg(), Stream: stream}) {
		e.Nodes = append(e.Nodes, seat.Node)
	}
	return nil, e, nil
}
