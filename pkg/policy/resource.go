package policy

import (
	"errors"
	"slices"
)

// Resource is something that workloads share, and that their settings can be FOR.
type Resource struct {
	Name string `json:"name"`
	// Locked is as for a Workload.
	Locked     bool        `json:"locked,omitempty"`
	Operations []Operation `json:"operations"`
}

// Operation is one use of a resource. Its text form is that of SQL, such as
// "READ DISK s3", "WRITE ANY DISK" or "QUERY".
type Operation struct {
	Kind OperationKind
	// Disk is for OpRead and OpWrite, and empty for any disk.
	Disk string
}

// OperationKind is the kind of an Operation.
type OperationKind string

// The kinds of operation.
const (
	OpRead         OperationKind = "READ"
	OpWrite        OperationKind = "WRITE"
	OpMasterThread OperationKind = "MASTER THREAD"
	OpWorkerThread OperationKind = "WORKER THREAD"
	OpQuery        OperationKind = "QUERY"
)

// The units that resources are counted in.
const unitBytes, unitCPU, unitQueries = "bytes", "CPU time", "queries"

func (k OperationKind) unit() string {
	return map[OperationKind]string{OpRead: unitBytes, OpWrite: unitBytes, OpMasterThread: unitCPU, OpWorkerThread: unitCPU, OpQuery: unitQueries}[k]
}

func (r Resource) unit() string {
	if len(r.Operations) == 0 {
		return ""
	}
	return r.Operations[0].Kind.unit()
}

func (o Operation) String() string {
	switch {
	case o.Kind.unit() != unitBytes:
		return string(o.Kind)
	case o.Disk == "":
		return string(o.Kind) + " ANY DISK"
	default:
		return string(o.Kind) + " DISK " + identifier(o.Disk)
	}
}

// MarshalText implements encoding.TextMarshaler.
func (o Operation) MarshalText() ([]byte, error) { return []byte(o.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (o *Operation) UnmarshalText(text []byte) error {
	p := newParser(string(text), position{1, 1})
	if *o = p.operation(); p.token.kind != tokenEnd {
		p.expected("the end of the operation")
	}
	if p.err != nil {
		return errors.New(p.err.Message)
	}
	return nil
}

// QueryResource returns the name of the resource that stands for queries, or "".
// Settings FOR it are the ones that admission goes by.
func (p *Policy) QueryResource() string {
	for _, r := range p.Resources {
		if r.unit() == unitQueries {
			return r.Name
		}
	}
	return ""
}

func (p *Policy) resource(name string) *Resource {
	if i := slices.IndexFunc(p.Resources, func(r Resource) bool { return r.Name == name }); i >= 0 {
		return &p.Resources[i]
	}
	return nil
}

func (p *Policy) resourceNames() []string {
	names := make([]string, len(p.Resources))
	for i, r := range p.Resources {
		names[i] = r.Name
	}
	return names
}
