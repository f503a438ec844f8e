package chart

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/strategicpatch"
	"sigs.k8s.io/yaml"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/pkg/security"
)

// querierWithSidecar is a user's pod after `kubectl patch`. For an engine it has an etcd,
// which is in the image and answers HTTP.
func querierWithSidecar(t *testing.T, r release) *corev1.Pod {
	t.Helper()
	template := patched(t, r, corev1.PodTemplateSpec{
		ObjectMeta: metav1.ObjectMeta{Labels: map[string]string{"app": "querier"}},
		Spec: corev1.PodSpec{Volumes: []corev1.Volume{{Name: "data"}}, Containers: []corev1.Container{{
			Name: "engine", Image: "slotd:dev", Args: []string{"etcd", "--data-dir", "/data/etcd", "--probes", "0.0.0.0:8123"},
			VolumeMounts: []corev1.VolumeMount{{Name: "data", MountPath: "/data"}},
			Resources:    corev1.ResourceRequirements{Limits: corev1.ResourceList{"cpu": resource.MustParse("6500m"), "memory": resource.MustParse("20Gi")}},
		}}},
	})
	return &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Name: "querier-0", Labels: template.Labels}, Spec: template.Spec}
}

// patched does what the API server does with the sidecar's patch.
func patched(t *testing.T, r release, template corev1.PodTemplateSpec) corev1.PodTemplateSpec {
	t.Helper()
	own, err := json.Marshal(appsv1.StatefulSet{Spec: appsv1.StatefulSetSpec{Template: template}})
	testkit.OK(t, err)
	patch, err := yaml.YAMLToJSONStrict([]byte(named[*corev1.ConfigMap](t, r, name+"-sidecar").Data["patch.yaml"]))
	testkit.OK(t, err)
	merged, err := strategicpatch.StrategicMergePatch(own, patch, appsv1.StatefulSet{})
	testkit.OK(t, err)
	var set appsv1.StatefulSet
	testkit.OK(t, yaml.UnmarshalStrict(merged, &set))
	return set.Spec.Template
}

// connect uses the credentials of a Secret on the first leader.
func (k *kubelet) connect(secret, role string) *client.Client {
	dir := k.files(corev1.Volume{VolumeSource: corev1.VolumeSource{Secret: &corev1.SecretVolumeSource{SecretName: secret}}})
	token, _ := os.ReadFile(filepath.Join(dir, role+".token")) // A stranger has none.
	c, err := client.New("https://"+k.pod(name+"-leader-0").Status.PodIP+":7070", client.WithToken(strings.TrimSpace(string(token))),
		client.WithTLS(security.TLS{CAFile: filepath.Join(dir, "ca.crt"), ServerName: "slotd"}))
	testkit.OK(k.t, err)
	k.t.Cleanup(c.Close)
	return c
}

func awaitNodes(t *testing.T, c *client.Client, want string) {
	t.Helper()
	testkit.Eventually(t, func() error {
		status, err := c.API().GetStatus(t.Context(), &apiv1.GetStatusRequest{})
		var nodes []string
		for _, n := range status.GetNodes() {
			nodes = append(nodes, fmt.Sprintf("%s %s %v cores %d GiB %d slots", n.GetName(), n.GetState(), n.GetCpuCores(), n.GetMemoryBytes()>>30, n.GetSlotsTotal()))
		}
		return cmp.Or(err, testkit.Same("the nodes", strings.Join(nodes, "; "), want))
	})
}

func TestThePodsMakeACluster(t *testing.T) {
	k := newKubelet(t, render(t, chartDir, "--values", "testdata/full.yaml"))
	querier := querierWithSidecar(t, k.release)
	for _, pod := range k.pods() {
		k.start(pod)
	}
	k.start(querier, "engine")
	k.awaitProbes()
	const standalone = name + "-agent-0 ready 4 cores 16 GiB 4 slots; "
	c := k.connect(name+"-credentials", "client")
	awaitNodes(t, c, standalone+"querier-0 draining 6.5 cores 20 GiB 6 slots")
	sidecar := k.id(querier, first(querier))
	k.startContainer(querier, querier.Spec.Containers[0], "--network", "container:"+sidecar)
	awaitNodes(t, c, standalone+"querier-0 ready 6.5 cores 20 GiB 6 slots")

	_, err := k.connect(name+"-credentials", "stranger").Admit(t.Context(), client.Query{})
	testkit.Fails(t, err, apiv1.CodeUnauthenticated)
	_, err = c.Admit(t.Context(), client.Query{ScanBytes: -1})
	testkit.Fails(t, err, apiv1.CodeInvalidArgument)
	fromFile, err := c.Admit(t.Context(), client.Query{Workload: "etl"})
	testkit.OK(t, err)
	testkit.Equal(t, "the workload of the policy's text", fromFile.Workload(), "etl")
	testkit.OK(t, fromFile.Release())
	reply, err := k.get("http://" + k.pod(name+"-proxy-0").Status.PodIP + ":7090/livez?verbose")
	testkit.OK(t, err)
	testkit.Contains(t, reply, "serializable_read")
	t.Run("monitoring", func(t *testing.T) { checkMonitoring(t, k) })

	held, err := c.Admit(t.Context(), client.Query{Lease: testkit.Patience})
	testkit.OK(t, err)
	testkit.Contains(t, run(t, "docker", append([]string{"exec", sidecar}, first(querier).Lifecycle.PreStop.Exec.Command...)...), "draining, with 1 ticket")
	awaitNodes(t, c, standalone+"querier-0 draining 6.5 cores 20 GiB 6 slots")

	// With etcd gone, a leader stays in its Service, and a ticket can be released.
	for i := range 2 {
		member := k.pod(fmt.Sprint(name, "-etcd-", i))
		run(t, "docker", "pause", k.id(member, first(member)))
	}
	leader := k.pod(name + "-leader-0")
	testkit.Eventually(t, func() error {
		return testkit.Same("it has noticed", k.probe(leader, first(leader).StartupProbe) != nil, true)
	})
	testkit.OK(t, k.probe(leader, first(leader).ReadinessProbe))
	testkit.OK(t, context.Cause(held.Context()))
	testkit.OK(t, held.Release())
}

func TestOwnCredentialsAndAnExternalEtcd(t *testing.T) {
	dir, files := t.TempDir(), map[string][]byte{}
	run(t, "../../bin/linux/slotd", "credentials", dir, "--hosts", "shared-etcd")
	entries, err := os.ReadDir(dir)
	testkit.OK(t, err)
	for _, entry := range entries {
		files[entry.Name()], err = os.ReadFile(filepath.Join(dir, entry.Name()))
		testkit.OK(t, err)
	}
	r := render(t, chartDir, "--values", "testdata/external.yaml")
	testkit.Equal(t, "the chart's secrets", len(all[*corev1.Secret](r)), 0)
	k := newKubelet(t, append(r, &corev1.Secret{ObjectMeta: metav1.ObjectMeta{Name: "own"}, Data: files}, &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Name: "etcd-client"}, Data: map[string][]byte{"ca.crt": files["ca.crt"], "tls.crt": files["slotd.crt"], "tls.key": files["slotd.key"]},
	}))
	// The bundled etcd's pod, alone, stands for the external one.
	bundled := render(t, chartDir, "--set", "credentials.existingSecret=own")
	etcd := bundled.pods()[0]
	k.release = append(k.release, named[*corev1.ConfigMap](t, bundled, name+"-etcd"))
	etcd.Spec.Containers[0].Args = []string{"etcd", "--initial-cluster", etcd.Name + "=shared-etcd:2380"}
	k.start(etcd, "shared-etcd")
	k.start(k.pods()[0])
	k.awaitProbes()
	awaitNodes(t, k.connect("own", "read"), "")
}
