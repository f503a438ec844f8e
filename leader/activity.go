package leader

import (
	"context"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// A leader remembers so many steps: 15 minutes.
const activityStepSeconds, activitySteps = 5, 180

// activity is the recent past of this leader's queue. Steps are aligned to the clock,
// so that those of all leaders add up. They are begun by events, not by a timer.
type activity struct {
	mu     sync.Mutex
	queued int32
	latest int64
	steps  [activitySteps]step
}

type step struct {
	peakQueued, started, rejected int32
	waited, longestWait           time.Duration
}

// during calls do with the present step, or the latest if the clock was set back.
func (a *activity) during(now time.Time, do func(*step)) {
	a.mu.Lock()
	defer a.mu.Unlock()
	present := now.Unix() / activityStepSeconds
	for a.latest = max(a.latest, present-activitySteps); a.latest < present; {
		a.latest++
		a.steps[a.latest%activitySteps] = step{peakQueued: a.queued}
	}
	do(&a.steps[a.latest%activitySteps])
}

func (a *activity) queue(sign int32) {
	a.during(time.Now(), func(s *step) {
		a.queued += sign
		s.peakQueued = max(s.peakQueued, a.queued)
	})
}

func (a *activity) start(now time.Time, waited time.Duration) {
	a.during(now, func(s *step) {
		s.started, s.waited, s.longestWait = s.started+1, s.waited+waited, max(s.longestWait, waited)
	})
}

func (a *activity) reject() { a.during(time.Now(), func(s *step) { s.rejected++ }) }

func (r remote) GetActivity(context.Context, *apiv1.GetActivityRequest) (*apiv1.Activity, error) {
	var steps [activitySteps]step
	var latest int64
	r.activity.during(time.Now(), func(*step) { steps, latest = r.activity.steps, r.activity.latest })
	reply := &apiv1.Activity{}
	for i := max(latest-activitySteps+1, 0); i <= latest; i++ {
		s := steps[i%activitySteps]
		reply.Samples = append(reply.Samples, &apiv1.ActivitySample{
			At: timestamppb.New(time.Unix(i*activityStepSeconds, 0)), Queued: s.peakQueued, Started: s.started, Rejected: s.rejected,
			MeanWait: durationpb.New(s.waited / time.Duration(max(s.started, 1))), MaxWait: durationpb.New(s.longestWait),
		})
	}
	return reply, nil
}
