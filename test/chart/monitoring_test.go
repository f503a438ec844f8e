package chart

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/yaml"

	"github.com/slotd/slotd/internal/testkit"
)

func writeFile(t *testing.T, name string, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	testkit.OK(t, os.WriteFile(path, content, 0o600))
	return path
}

func TestAlertsFireWhenTheyShould(t *testing.T) {
	const plain = "../" + chartDir + "/files/rules.yaml"
	spec, err := yaml.Marshal(named[*monitoringv1.PrometheusRule](t, render(t, chartDir, "--values", "testdata/full.yaml"), name).Spec)
	testkit.OK(t, err)
	rendered := writeFile(t, "rules.yaml", spec)
	testkit.Contains(t, run(t, "promtool", "check", "rules", rendered), "9 rules")

	run(t, "promtool", "test", "rules", "testdata/alerts.yaml", "testdata/alerts-plain.yaml")
	for _, file := range []string{"alerts.yaml", "alerts-chart.yaml"} {
		cases, err := os.ReadFile(filepath.Join("testdata", file))
		testkit.OK(t, err)
		testkit.Contains(t, string(cases), plain)
		run(t, "promtool", "test", "rules", writeFile(t, file, []byte(strings.Replace(string(cases), plain, rendered, 1))))
	}
}

// dashboardQueries returns the queries of each panel by its title, with the variables that a user would pick.
func dashboardQueries(t *testing.T, r release, cluster string) map[string][]string {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	testkit.OK(t, json.Unmarshal([]byte(named[*corev1.ConfigMap](t, r, name+"-dashboard").Data["slotd.json"]), &dashboard))
	variables := strings.NewReplacer("$cluster", cluster, "$namespace", namespace, "$job", name, "$__rate_interval", "1m")
	queries := map[string][]string{}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries[panel.Title] = append(queries[panel.Title], variables.Replace(target.Expr))
		}
	}
	return queries
}

func TestTheDashboardShowsOneClusterAndNoFalseCalm(t *testing.T) {
	queries := dashboardQueries(t, render(t, chartDir, "--values", "testdata/full.yaml"), "east")
	cases, err := os.ReadFile("testdata/dashboard.yaml")
	testkit.OK(t, err)
	filled := string(cases)
	for title, panel := range queries {
		filled = strings.ReplaceAll(filled, "<"+title+">", strconv.Quote(panel[0]))
	}
	run(t, "promtool", "test", "rules", writeFile(t, "dashboard.yaml", []byte(filled)))
}

// scrapeJobs does for the ServiceMonitor what the Prometheus operator would.
func scrapeJobs(t *testing.T, k *kubelet) (jobs []string) {
	monitor := named[*monitoringv1.ServiceMonitor](t, k.release, name).Spec
	for _, endpoint := range monitor.Endpoints {
		access := ""
		if endpoint.TLSConfig != nil {
			ca := endpoint.TLSConfig.CA.Secret
			access = fmt.Sprintf("scheme: %s, tls_config: {server_name: %s, ca_file: %s}, ",
				*endpoint.Scheme, *endpoint.TLSConfig.ServerName, writeFile(t, "ca.crt", named[*corev1.Secret](t, k.release, ca.Name).Data[ca.Key]))
		}
		for _, service := range all[*corev1.Service](k.release) {
			for _, port := range service.Spec.Ports {
				for _, pod := range k.running {
					if port.Name == endpoint.Port && labels.SelectorFromSet(monitor.Selector.MatchLabels).Matches(labels.Set(service.Labels)) && selects(service.Spec.Selector, pod) {
						jobs = append(jobs, fmt.Sprintf(`{job_name: %s, %sstatic_configs: [{targets: ["%s:%d"], labels: {job: %s, namespace: %s, pod: %[1]s}}]}`,
							pod.Name, access, pod.Status.PodIP, portOf(first(pod), cmp.Or(port.TargetPort, intstr.FromInt32(port.Port))), service.Name, namespace))
					}
				}
			}
		}
	}
	return jobs
}

// checkMonitoring has a real Prometheus scrape the pods. Every query of the dashboard
// must return something, and every metric of the rules must exist.
func checkMonitoring(t *testing.T, k *kubelet) {
	free, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testkit.OK(t, err)
	testkit.OK(t, free.Close())
	config := "global: {scrape_interval: 1s}\nscrape_configs: [" + strings.Join(scrapeJobs(t, k), ", ") + "]"
	prometheus := exec.CommandContext(t.Context(), "prometheus", "--config.file", writeFile(t, "prometheus.yaml", []byte(config)),
		"--storage.tsdb.path", t.TempDir(), "--web.listen-address", free.Addr().String())
	testkit.OK(t, prometheus.Start())
	t.Cleanup(func() { _ = prometheus.Wait() }) // The test's end has killed it.

	queries := []string{fmt.Sprint("sum(up) == ", len(k.running))}
	for _, panel := range dashboardQueries(t, k.release, "") {
		queries = append(queries, panel...)
	}
	for _, rule := range named[*monitoringv1.PrometheusRule](t, k.release, name).Spec.Groups[0].Rules {
		for _, series := range regexp.MustCompile(`slotd_\w+\{[^}]*\}`).FindAllString(rule.Expr.String(), -1) {
			queries = append(queries, regexp.MustCompile(`"(lost|rejected)"`).ReplaceAllString(series, `"completed"`))
		}
	}
	testkit.Equal(t, "there are queries", len(queries) > 25, true)
	for _, query := range queries {
		testkit.Eventually(t, func() error {
			reply, err := k.get("http://" + free.Addr().String() + "/api/v1/query?query=" + url.QueryEscape(query))
			return cmp.Or(err, testkit.Same("there is a result of "+query, strings.Contains(reply, `"value"`), true))
		})
	}
}
