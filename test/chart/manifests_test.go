package chart

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/testkit"
)

func selects(selector map[string]string, pod *corev1.Pod) bool {
	return labels.SelectorFromSet(selector).Matches(labels.Set(pod.Labels))
}

func TestEveryPodIsRestrictedProbedAndProtected(t *testing.T) {
	for values, pods := range map[string]int{chartDir + "/values.yaml": 6, "testdata/full.yaml": 7, "testdata/external.yaml": 1} {
		run(t, "helm", "lint", "--strict", chartDir, "--values", values)
		r := render(t, chartDir, "--values", values)
		testkit.Equal(t, values+": the pods", len(r.pods()), pods)
		for _, pod := range r.pods() {
			c := pod.Spec.Containers[0]
			for what, holds := range map[string]bool{
				"is not root":       *c.SecurityContext.RunAsNonRoot && !*c.SecurityContext.AllowPrivilegeEscalation && *c.SecurityContext.ReadOnlyRootFilesystem,
				"has no API token":  !*pod.Spec.AutomountServiceAccountToken,
				"has probes":        c.LivenessProbe != nil && c.ReadinessProbe != nil,
				"has a budget":      slices.ContainsFunc(all[*policyv1.PodDisruptionBudget](r), func(b *policyv1.PodDisruptionBudget) bool { return selects(b.Spec.Selector.MatchLabels, pod) }),
				"has a policy":      slices.ContainsFunc(all[*networkingv1.NetworkPolicy](r), func(p *networkingv1.NetworkPolicy) bool { return selects(p.Spec.PodSelector.MatchLabels, pod) }),
				"lacks admin.token": !slices.ContainsFunc(pod.Spec.Volumes[0].Secret.Items, func(i corev1.KeyToPath) bool { return i.Key == "admin.token" }),
			} {
				testkit.Equal(t, pod.Name+" "+what, holds, true)
			}
		}
	}
}

// opens works out whether the policies let a pod of the same namespace reach a port.
func (r release) opens(from, to *corev1.Pod, port int) bool {
	for _, policy := range all[*networkingv1.NetworkPolicy](r) {
		if selects(policy.Spec.PodSelector.MatchLabels, to) {
			return slices.ContainsFunc(policy.Spec.Ingress, func(rule networkingv1.NetworkPolicyIngressRule) bool {
				return (len(rule.From) == 0 || slices.ContainsFunc(rule.From, func(peer networkingv1.NetworkPolicyPeer) bool {
					return peer.NamespaceSelector == nil && selects(peer.PodSelector.MatchLabels, from)
				})) && (len(rule.Ports) == 0 || slices.ContainsFunc(rule.Ports, func(p networkingv1.NetworkPolicyPort) bool { return p.Port.IntValue() == port }))
			})
		}
	}
	return true
}

func TestWhoReachesWhom(t *testing.T) {
	for clients, open := range map[string]bool{`[{"podSelector": {}}]`: true, "[]": false} {
		r := render(t, chartDir, "--values", "testdata/full.yaml", "--set-json", "networkPolicy.clients="+clients)
		pods := map[string]*corev1.Pod{"stranger": {}, "querier": querierWithSidecar(t, r)}
		for _, pod := range r.pods() {
			pods[pod.Labels["app.kubernetes.io/component"]] = pod
		}
		for _, link := range []struct {
			from, to string
			port     int
			open     bool
		}{
			{"etcd", "etcd", 2380, true}, {"leader", "etcd", 2379, true}, {"querier", "etcd", 2379, true}, {"agent", "etcd", 2379, true},
			{"leader", "leader", 7071, true}, {"querier", "leader", 7072, true}, {"leader", "agent", 7081, true}, {"proxy", "leader", 7070, true},
			{"stranger", "querier", 8123, true}, {"stranger", "leader", 7070, open}, {"stranger", "proxy", 7090, open},
			{"stranger", "etcd", 2379, false}, {"proxy", "etcd", 2379, false}, {"leader", "etcd", 2380, false}, {"stranger", "leader", 7072, false},
		} {
			testkit.Equal(t, fmt.Sprint("with clients ", clients, ", ", link), r.opens(pods[link.from], pods[link.to], link.port), link.open)
		}
	}
}

func TestWrongValuesAreRefusedByName(t *testing.T) {
	for set, want := range map[string]string{
		"leader.replicaz=2": "replicaz", "leader.replicas=0": "replicas", "policy.preset=nope": "preset", "agent.standalone.memory=16": "memory",
		"workGroups.SHORT_MAX_PRECENT=1": "PRECENT", "proxy.enabled=true": "proxy.upstreams", "etcd.external.endpoints={a:1},etcd.external.user=u": "passwordSecret", "fullnameOverride=A.b": "fullnameOverride",
	} {
		_, err := try("helm", "template", "prod", chartDir, "--set", set)
		_, complaint, _ := strings.Cut(fmt.Sprint(err), "\n") // The first line repeats the arguments.
		testkit.Contains(t, complaint, want)
	}
}

func TestTheSchemaKnowsEveryWorkGroupVariable(t *testing.T) {
	var flags []string
	for _, variable := range setting.PresetNames() {
		if key, found := strings.CutPrefix(variable, "O2_WORK_GROUP_"); found {
			flags = append(flags, "--set", "workGroups."+key+"=1")
		}
	}
	testkit.Contains(t, named[*corev1.ConfigMap](t, render(t, chartDir, flags...), name+"-sidecar").Data["patch.yaml"], "O2_WORK_GROUP_NODE_FACTOR")
}

func TestAParentChartCanIncludeTheSidecar(t *testing.T) {
	parent := filepath.Join(t.TempDir(), "engine")
	testkit.OK(t, os.CopyFS(parent, os.DirFS("testdata/engine")))
	testkit.OK(t, os.CopyFS(filepath.Join(parent, "charts", "slotd"), os.DirFS(chartDir)))
	r := render(t, parent)
	included, byPatch := named[*appsv1.StatefulSet](t, r, "querier").Spec.Template, querierWithSidecar(t, r)
	testkit.Equal(t, "the sidecar", included.Spec.InitContainers[0].String(), byPatch.Spec.InitContainers[0].String())
	testkit.Equal(t, "its restart policy", *included.Spec.InitContainers[0].RestartPolicy, corev1.ContainerRestartPolicyAlways)
	testkit.Equal(t, "its labels", fmt.Sprint(included.Labels), fmt.Sprint(byPatch.Labels))
}

func TestPatchingAgainLeavesNothingOfTheOldSidecar(t *testing.T) {
	old, now := render(t, chartDir, "--values", "testdata/external.yaml", "--set", "agent.workloops=*:4,agent.ports.http=9000,imagePullSecrets=null"), render(t, chartDir)
	for _, own := range []corev1.PodSpec{{}, {InitContainers: []corev1.Container{{Name: "own"}}, Volumes: []corev1.Volume{{Name: "own"}}}} {
		template := corev1.PodTemplateSpec{Spec: own}
		once, twice := patched(t, now, template), patched(t, now, patched(t, old, template))
		testkit.Equal(t, "the pod", twice.String(), once.String())
		testkit.Equal(t, "its containers and volumes", fmt.Sprint(len(once.Spec.InitContainers), len(once.Spec.Volumes)), fmt.Sprint(len(own.InitContainers)+1, len(own.Volumes)+1))
	}
}

func TestReplacingAnEtcdMemberRestartsNoOther(t *testing.T) {
	etcd := func(join string) string {
		encoded, err := json.Marshal(named[*appsv1.StatefulSet](t, render(t, chartDir, "--set", "etcd.join="+join), name+"-etcd"))
		testkit.OK(t, err)
		return string(encoded)
	}
	testkit.Equal(t, "the StatefulSet", etcd("true"), etcd("false"))
}

// The server answers only what Helm needs for a lookup.
func TestAnUpgradeKeepsTheCredentials(t *testing.T) {
	secretOf := func(r release) *corev1.Secret { return named[*corev1.Secret](t, r, name+"-credentials") }
	installed := secretOf(render(t, chartDir))
	stored, err := json.Marshal(installed)
	testkit.OK(t, err)
	resources := func(kinds ...string) string {
		var list []string
		for _, kind := range kinds {
			list = append(list, fmt.Sprintf(`{"name": "%ss", "kind": %q, "namespaced": true, "verbs": ["get"]}`, strings.ToLower(kind), kind))
		}
		return `{"resources": [` + strings.Join(list, ",") + `]}`
	}
	group := func(name string) string {
		return fmt.Sprintf(`{"name": %q, "versions": [{"groupVersion": "%[1]s/v1", "version": "v1"}]}`, name)
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		reply, known := map[string]string{
			"/version": `{"gitVersion": "v1.35.0", "major": "1", "minor": "35"}`, "/api": `{"versions": ["v1"]}`,
			"/apis":   `{"groups": [` + group("apps") + "," + group("policy") + "," + group("networking.k8s.io") + `]}`,
			"/api/v1": resources("Secret", "Service", "ConfigMap"), "/apis/apps/v1": resources("Deployment", "StatefulSet"),
			"/apis/policy/v1": resources("PodDisruptionBudget"), "/apis/networking.k8s.io/v1": resources("NetworkPolicy"),
			"/api/v1/namespaces/" + namespace + "/secrets/" + installed.Name: string(stored),
		}[r.URL.Path]
		if !known {
			w.WriteHeader(http.StatusNotFound)
		}
		_, _ = w.Write([]byte(reply))
	}))
	defer server.Close()
	t.Setenv("KUBECACHEDIR", t.TempDir())
	upgraded := render(t, chartDir, "--dry-run=server", "--is-upgrade", "--disable-openapi-validation", "--kubeconfig", os.DevNull, "--kube-apiserver", server.URL)
	testkit.Equal(t, "an upgrade's are the same", fmt.Sprint(secretOf(upgraded).Data) == fmt.Sprint(installed.Data), true)
	testkit.Equal(t, "another install's are the same", string(secretOf(render(t, chartDir)).Data["cluster.secret"]) == string(installed.Data["cluster.secret"]), false)
}
