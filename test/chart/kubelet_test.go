package chart

import (
	"cmp"
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/slotd/slotd/internal/testkit"
)

// kubelet runs pods as Docker containers on a network of their own, which leads nowhere else.
type kubelet struct {
	t *testing.T
	release
	network string
	// lastIP is the address given out last.
	lastIP  netip.Addr
	running []*corev1.Pod
}

func newKubelet(t *testing.T, r release) *kubelet {
	k := &kubelet{t: t, release: r, network: "slotdchart" + strings.ToLower(rand.Text()[:8])}
	// Containers can be given addresses only in a subnet that was asked for. This finds a free one.
	run(t, "docker", "network", "create", k.network)
	subnet := run(t, "docker", "network", "inspect", "--format", "{{(index .IPAM.Config 0).Subnet}}", k.network)
	run(t, "docker", "network", "rm", k.network)
	run(t, "docker", "network", "create", "--internal", "--subnet", subnet, k.network)
	t.Cleanup(func() { run(t, "docker", "network", "rm", k.network) })
	k.lastIP = netip.MustParsePrefix(subnet).Addr().Next() // The host has that.
	return k
}

func (k *kubelet) id(pod *corev1.Pod, c corev1.Container) string {
	return k.network + "-" + pod.Name + "-" + c.Name
}

// start runs the pod's first container, which is its sidecar if it has one.
func (k *kubelet) start(pod *corev1.Pod, aliases ...string) {
	k.lastIP = k.lastIP.Next()
	pod.Status.PodIP, k.running = k.lastIP.String(), append(k.running, pod)
	flags := []string{"--network", k.network, "--ip", pod.Status.PodIP, "--hostname", pod.Name}
	for _, service := range all[*corev1.Service](k.release) {
		if host := service.Name + "." + namespace + ".svc"; selects(service.Spec.Selector, pod) {
			if aliases = append(aliases, host); pod.Spec.Subdomain == service.Name {
				aliases = append(aliases, pod.Name+"."+host)
			}
		}
	}
	for _, alias := range aliases {
		flags = append(flags, "--network-alias", alias)
	}
	k.startContainer(pod, first(pod), flags...)
}

func first(pod *corev1.Pod) corev1.Container {
	return slices.Concat(pod.Spec.InitContainers, pod.Spec.Containers)[0]
}

func (k *kubelet) startContainer(pod *corev1.Pod, c corev1.Container, flags ...string) {
	id := k.id(pod, c)
	args := append([]string{"run", "--detach", "--name", id, "--restart", "always", "--read-only", "--cap-drop", "ALL"}, flags...)
	if c.SecurityContext != nil {
		args = append(args, "--user", fmt.Sprint(*c.SecurityContext.RunAsUser))
	}
	if limit := c.Resources.Limits.Memory(); !limit.IsZero() {
		args = append(args, "--memory", fmt.Sprint(limit.Value()))
	}
	for name, value := range k.environment(pod, c) {
		args = append(args, "--env", name+"="+value)
	}
	for _, mount := range c.VolumeMounts {
		volume := pod.Spec.Volumes[slices.IndexFunc(pod.Spec.Volumes, func(v corev1.Volume) bool { return v.Name == mount.Name })]
		if volume.Secret == nil && volume.ConfigMap == nil {
			args = append(args, "--tmpfs", mount.MountPath+":mode=1777")
		} else {
			args = append(args, "--volume", k.files(volume)+":"+mount.MountPath+":ro")
		}
	}
	k.t.Cleanup(func() {
		if k.t.Failed() {
			log, _ := try("sh", "-c", "docker logs --tail 15 "+id+" 2>&1")
			k.t.Logf("%s:\n%s", id, log)
		}
		run(k.t, "docker", "rm", "--force", id)
	})
	run(k.t, "docker", slices.Concat(args, []string{cmp.Or(os.Getenv("IMAGE"), c.Image)}, c.Args)...)
}

func (k *kubelet) environment(pod *corev1.Pod, c corev1.Container) map[string]string {
	env := map[string]string{}
	for _, v := range c.Env {
		switch from := v.ValueFrom; {
		case from == nil:
			for name, earlier := range env {
				v.Value = strings.ReplaceAll(v.Value, "$("+name+")", earlier)
			}
		case from.FieldRef != nil:
			v.Value = map[string]string{"metadata.name": pod.Name, "status.podIP": pod.Status.PodIP}[from.FieldRef.FieldPath]
		case from.ConfigMapKeyRef != nil:
			v.Value = named[*corev1.ConfigMap](k.t, k.release, from.ConfigMapKeyRef.Name).Data[from.ConfigMapKeyRef.Key]
		case from.SecretKeyRef != nil:
			v.Value = string(named[*corev1.Secret](k.t, k.release, from.SecretKeyRef.Name).Data[from.SecretKeyRef.Key])
		default:
			ref := from.ResourceFieldRef
			of := pod.Spec.Containers[slices.IndexFunc(pod.Spec.Containers, func(c corev1.Container) bool { return c.Name == ref.ContainerName })]
			limit := of.Resources.Limits[corev1.ResourceName(strings.TrimPrefix(ref.Resource, "limits."))]
			v.Value = fmt.Sprint(limit.MilliValue() / ref.Divisor.MilliValue())
		}
		env[v.Name] = v.Value
	}
	return env
}

// files returns a directory with a volume's content.
func (k *kubelet) files(volume corev1.Volume) string {
	content := map[string][]byte{}
	if volume.ConfigMap != nil {
		for key, text := range named[*corev1.ConfigMap](k.t, k.release, volume.ConfigMap.Name).Data {
			content[key] = []byte(text)
		}
	} else if secret := named[*corev1.Secret](k.t, k.release, volume.Secret.SecretName); len(volume.Secret.Items) == 0 {
		maps.Copy(content, secret.Data)
	} else {
		for _, item := range volume.Secret.Items {
			content[item.Path] = secret.Data[item.Key]
			testkit.Equal(k.t, "the secret has "+item.Key, len(content[item.Path]) > 0, true)
		}
	}
	dir := k.t.TempDir()
	testkit.OK(k.t, os.Chmod(dir, 0o755))
	for path, data := range content {
		testkit.OK(k.t, os.WriteFile(filepath.Join(dir, path), data, 0o644))
	}
	return dir
}

func portOf(c corev1.Container, port intstr.IntOrString) int32 {
	if i := slices.IndexFunc(c.Ports, func(p corev1.ContainerPort) bool { return p.Name == port.StrVal }); i >= 0 {
		return c.Ports[i].ContainerPort
	}
	return port.IntVal
}

// get fails unless the answer is 200. Like a kubelet, it does not check certificates.
func (k *kubelet) get(url string) (string, error) {
	req, err := http.NewRequestWithContext(k.t.Context(), http.MethodGet, url, nil)
	testkit.OK(k.t, err)
	reply, err := (&http.Client{Timeout: testkit.Patience / 10, Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}).Do(req)
	if err != nil {
		return "", err
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	return string(body), cmp.Or(err, testkit.Same(fmt.Sprintf("the status of %s (%s)", url, body), reply.StatusCode, http.StatusOK))
}

func (k *kubelet) probe(pod *corev1.Pod, probe *corev1.Probe) error {
	if probe == nil {
		return nil
	}
	get := probe.HTTPGet
	_, err := k.get(fmt.Sprintf("%s://%s:%d%s", cmp.Or(get.Scheme, corev1.URISchemeHTTP), pod.Status.PodIP, portOf(first(pod), get.Port), get.Path))
	return err
}

// awaitProbes waits until all that run pass all their probes.
func (k *kubelet) awaitProbes() {
	for _, pod := range k.running {
		c := first(pod)
		testkit.Eventually(k.t, func() error {
			return cmp.Or(k.probe(pod, c.StartupProbe), k.probe(pod, c.ReadinessProbe), k.probe(pod, c.LivenessProbe))
		})
	}
}

func (k *kubelet) pod(name string) *corev1.Pod {
	return k.running[slices.IndexFunc(k.running, func(p *corev1.Pod) bool { return p.Name == name })]
}
