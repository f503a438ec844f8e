package service

import (
	"context"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/slotd/slotd/internal/apierr"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// GetActivity adds the other leaders' samples to this one's.
func (r *Router) GetActivity(ctx context.Context, req *apiv1.GetActivityRequest) (*apiv1.Activity, error) {
	leaders := r.leaders()
	parts, errs := make([]*apiv1.Activity, len(leaders)), make([]error, len(leaders))
	var asking sync.WaitGroup
	for i, l := range leaders {
		asking.Go(func() { parts[i], errs[i] = activity.on(ctx, r, l, explainWait, req) })
	}
	asking.Wait()
	sum, bySecond := parts[0], map[int64]*apiv1.ActivitySample{}
	for _, sample := range sum.GetSamples() {
		bySecond[sample.GetAt().GetSeconds()] = sample
	}
	for i := 1; i < len(parts); i++ {
		if errs[i] != nil {
			sum.Warnings = append(sum.Warnings, "activity is missing: "+apierr.From(errs[i]).GetMessage())
		}
		for _, sample := range parts[i].GetSamples() {
			if to := bySecond[sample.GetAt().GetSeconds()]; to != nil {
				addSample(to, sample)
			}
		}
	}
	return sum, nil
}

func addSample(to, s *apiv1.ActivitySample) {
	waited := to.GetMeanWait().AsDuration()*time.Duration(to.GetStarted()) + s.GetMeanWait().AsDuration()*time.Duration(s.GetStarted())
	to.Queued, to.Started, to.Rejected = to.GetQueued()+s.GetQueued(), to.GetStarted()+s.GetStarted(), to.GetRejected()+s.GetRejected()
	to.MeanWait = durationpb.New(waited / time.Duration(max(to.GetStarted(), 1)))
	to.MaxWait = durationpb.New(max(to.GetMaxWait().AsDuration(), s.GetMaxWait().AsDuration()))
}
