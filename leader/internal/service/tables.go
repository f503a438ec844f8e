package service

import (
	"context"
	"regexp"
	"strings"

	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

var selectTable = regexp.MustCompile(`(?i)^\s*SELECT\s+\*\s+FROM\s+system\.(workloads|resources|scheduler)[\s;]*$`)

type table func(context.Context, *apiv1.ListEntitiesRequest) (*apiv1.SystemTables, error)

// selected returns the table that the SQL selects, or nil.
func (p *policies) selected(sql []byte) table {
	sql, _ = text.DecodeFile(sql)
	match := selectTable.FindSubmatch(sql)
	if match == nil {
		return nil
	}
	return map[string]table{"workloads": p.ListWorkloads, "resources": p.ListResources, "scheduler": p.GetScheduler}[strings.ToLower(string(match[1]))]
}

func (p *policies) ListWorkloads(context.Context, *apiv1.ListEntitiesRequest) (*apiv1.SystemTables, error) {
	tables := &apiv1.SystemTables{}
	for _, w := range p.router.view.Now().Rules.Policy.Workloads {
		tables.Workloads = append(tables.Workloads, &apiv1.WorkloadRow{Name: w.Name, Parent: w.Parent, Locked: w.Locked, CreateQuery: w.SQL()})
	}
	return tables, nil
}

func (p *policies) ListResources(context.Context, *apiv1.ListEntitiesRequest) (*apiv1.SystemTables, error) {
	tables := &apiv1.SystemTables{}
	for _, r := range p.router.view.Now().Rules.Policy.Resources {
		row := &apiv1.ResourceRow{Name: r.Name, Locked: r.Locked, CreateQuery: r.SQL()}
		for _, op := range r.Operations {
			row.Operations = append(row.Operations, op.String())
		}
		tables.Resources = append(tables.Resources, row)
	}
	return tables, nil
}

func (p *policies) GetScheduler(ctx context.Context, req *apiv1.ListEntitiesRequest) (*apiv1.SystemTables, error) {
	tables, err := onArbiter(ctx, p.router, schedule, &apiv1.ListEntitiesRequest{})
	if err != nil {
		return nil, err
	}
	return tables, p.router.addResourceUse(ctx, tables, req.GetNode())
}
