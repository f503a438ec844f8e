package policy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/policy"
)

const nodeXML = `<clickhouse><resources>
<down>
	<node path="/"><type>inflight_limit</type><max_requests>50</max_requests></node>
	<node path="/p"><type>priority</type></node>
	<node path="/p/ops"><priority>-1</priority></node>
	<node path="/p/rest"><type>fair</type></node>
	<node path="/p/rest/live"><type>bandwidth_limit</type><max_speed>1000</max_speed><weight>4</weight></node>
	<node path="/p/rest/live/queue"><type>fifo</type></node>
	<node path="/p/rest/batch"/>
</down>
<up>
	<node path="/"><type>priority</type></node>
	<node path="/ops"><priority>-1</priority></node>
	<node path="/rest"><type>fair</type></node>
	<node path="/rest/live"><weight>4</weight></node>
	<node path="/rest/batch"/>
</up>
</resources><workload_classifiers>
	<web><down>/p/rest/live/queue</down><up>/rest/live</up></web>
	<default><down>/p/rest/live/queue</down></default>
	<etl><up>/rest/batch</up></etl>
	<backup><up>/rest/batch</up></backup>
</workload_classifiers>
<storage_configuration><disks><s3><read_resource>down</read_resource><write_resource>up</write_resource></s3></disks></storage_configuration>
</clickhouse>`

func TestNodesAndClassifiersBecomeWorkloads(t *testing.T) {
	testkit.Equal(t, "the policy", read(t, nodeXML, testkit.WorkGroups(t)).SQL(), `CREATE RESOURCE down (READ DISK s3);
CREATE RESOURCE up (WRITE DISK s3);
CREATE WORKLOAD all SETTINGS max_io_requests = 50 FOR down;
CREATE WORKLOAD ops IN all SETTINGS priority = -1;
CREATE WORKLOAD rest IN all;
CREATE WORKLOAD web IN rest SETTINGS weight = 4, max_bytes_per_second = 1000 FOR down;
CREATE WORKLOAD batch IN rest;
CREATE WORKLOAD etl IN batch;
CREATE WORKLOAD backup IN batch;
SET default_workload = 'web';
`)
}

func TestTreesThatWorkloadsCannotExpressAreRefused(t *testing.T) {
	for want, change := range map[string][2]string{
		"all resources share one hierarchy": {`<node path="/rest/batch"/>`, ``},
		"is a second in a row":              {`<type>fifo</type></node>`, `<type>bandwidth_limit</type></node><node path="/p/rest/live/queue/q"/>`},
		"of one resource and":               {`<up>/rest/live</up>`, `<up>/ops</up>`},
		"a limit must have one":             {`<node path="/p/rest/batch"/>`, `<node path="/p/rest/batch"/><node path="/other"/>`},
		"can have no children":              {`<node path="/rest/batch"/>`, `<node path="/rest/batch"/><node path="/rest/batch/x"/>`},
		"which is missing":                  {`"/p/ops"`, `"/q/ops"`},
		`did you mean "fair"`:               {`<type>fair`, `<type>fare`},
		`did you mean "max_speed"`:          {`<max_speed>1000</max_speed>`, `<maxspeed>1</maxspeed>`},
		`did you mean "/rest/batch"`:        {`<up>/rest/batch`, `<up>/rest/bach`},
	} {
		_, _, err := policy.Read(policy.FormatXML, []byte(strings.Replace(nodeXML, change[0], change[1], 1)), &policy.Policy{})
		testkit.Contains(t, fmt.Sprint(err), "line ", want)
	}
}
