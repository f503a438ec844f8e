package e2e

import (
	"strings"
	"testing"
)

func TestLibrariesStayLight(t *testing.T) {
	for packages, banned := range map[string][]string{
		"leader querier":                                     {"go.etcd.io/etcd/server"},
		"pkg/client pkg/proxy pkg/api/v1":                    {"go.etcd.io", "hashicorp/memberlist"},
		"hashring reservation pkg/policy internal/scheduler": {"go.etcd.io", "google.golang.org/grpc", "\nnet\n"},
	} {
		args := []string{"list", "-deps"}
		for name := range strings.FieldsSeq(packages) {
			args = append(args, "../../"+name)
		}
		imported := spawn(t, nil, "go", args...).wantExit(0)
		for _, name := range banned {
			if strings.Contains(imported, name) {
				t.Errorf("one of %s imports %q", packages, name)
			}
		}
	}
}
