package chart

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/util/yaml"

	"github.com/slotd/slotd/internal/testkit"
)

const chartDir, namespace, name = "../../charts/slotd", "search", "prod-slotd"

func try(program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*testkit.Patience)
	defer cancel()
	var complaints strings.Builder
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s %v: %w\n%s%s", program, args, err, out, &complaints)
	}
	return strings.TrimSpace(string(out)), err
}

func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := try(program, args...)
	testkit.OK(t, err)
	return out
}

// release is what Helm would install.
type release []runtime.Object

// render fails on a field that Kubernetes does not have, or that is there twice.
func render(t *testing.T, chart string, flags ...string) (r release) {
	t.Helper()
	scheme := runtime.NewScheme()
	for _, add := range []func(*runtime.Scheme) error{appsv1.AddToScheme, corev1.AddToScheme, networkingv1.AddToScheme, policyv1.AddToScheme, monitoringv1.AddToScheme} {
		testkit.OK(t, add(scheme))
	}
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()
	text := run(t, "helm", append([]string{"template", "prod", chart, "--namespace", namespace}, flags...)...)
	for documents := yaml.NewYAMLReader(bufio.NewReader(strings.NewReader(text))); ; {
		document, err := documents.Read()
		if errors.Is(err, io.EOF) {
			return r
		}
		testkit.OK(t, err)
		object, _, err := decoder.Decode(document, nil, nil)
		if err != nil {
			t.Fatalf("%v in:\n%s", err, document)
		}
		r = append(r, object)
	}
}

func all[T metav1.Object](r release) (found []T) {
	for _, object := range r {
		if wanted, ok := object.(T); ok {
			found = append(found, wanted)
		}
	}
	return found
}

func named[T metav1.Object](t *testing.T, r release, name string) (found T) {
	t.Helper()
	for _, found = range all[T](r) {
		if found.GetName() == name {
			return found
		}
	}
	t.Fatalf("there is no %T called %s", found, name)
	return found
}

// pods returns one for each replica, named as in a StatefulSet.
func (r release) pods() (pods []*corev1.Pod) {
	add := func(name, subdomain string, replicas int32, template corev1.PodTemplateSpec) {
		for i := range replicas {
			pod := &corev1.Pod{ObjectMeta: template.ObjectMeta, Spec: template.Spec}
			pod.Name, pod.Spec.Subdomain = fmt.Sprint(name, "-", i), subdomain
			pods = append(pods, pod)
		}
	}
	for _, set := range all[*appsv1.StatefulSet](r) {
		template := *set.Spec.Template.DeepCopy()
		for _, claim := range set.Spec.VolumeClaimTemplates {
			template.Spec.Volumes = append(template.Spec.Volumes, corev1.Volume{Name: claim.Name})
		}
		add(set.Name, set.Spec.ServiceName, *set.Spec.Replicas, template)
	}
	for _, deployment := range all[*appsv1.Deployment](r) {
		add(deployment.Name, "", *deployment.Spec.Replicas, deployment.Spec.Template)
	}
	return pods
}
