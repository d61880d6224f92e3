package main

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
)

// prometheusText writes the kinds of metric that the servers have in Prometheus's
// text format. The names are those that OpenTelemetry's own exporter would give,
// which is not used because it would bring protobuf and a second metrics library.
func prometheusText(collected metricdata.ResourceMetrics) []byte {
	var out bytes.Buffer
	for _, scope := range collected.ScopeMetrics {
		for _, m := range scope.Metrics {
			name := strings.ReplaceAll(m.Name, ".", "_")
			if m.Unit == "s" {
				name += "_seconds"
			}
			switch data := m.Data.(type) {
			case metricdata.Sum[int64]:
				if data.IsMonotonic {
					writePoints(&out, name+"_total", "counter", m.Description, data.DataPoints)
				} else {
					writePoints(&out, name, "gauge", m.Description, data.DataPoints)
				}
			case metricdata.Gauge[int64]:
				writePoints(&out, name, "gauge", m.Description, data.DataPoints)
			case metricdata.Gauge[float64]:
				writePoints(&out, name, "gauge", m.Description, data.DataPoints)
			case metricdata.Histogram[float64]:
				writeHistogram(&out, name, m.Description, data.DataPoints)
			}
		}
	}
	return out.Bytes()
}

func writeFamily(out *bytes.Buffer, name, kind, help string) {
	fmt.Fprintf(out, "# HELP %s %s\n# TYPE %s %s\n", name, help, name, kind)
}

func writePoints[N int64 | float64](out *bytes.Buffer, name, kind, help string, points []metricdata.DataPoint[N]) {
	writeFamily(out, name, kind, help)
	for _, p := range points {
		writeSample(out, name, p.Attributes.ToSlice(), p.Value)
	}
}

func writeHistogram(out *bytes.Buffer, name, help string, points []metricdata.HistogramDataPoint[float64]) {
	writeFamily(out, name, "histogram", help)
	for _, p := range points {
		labels := slices.Clip(p.Attributes.ToSlice())
		var upTo uint64
		for i, bound := range p.Bounds {
			upTo += p.BucketCounts[i]
			writeSample(out, name+"_bucket", append(labels, attribute.String("le", fmt.Sprint(bound))), upTo)
		}
		writeSample(out, name+"_bucket", append(labels, attribute.String("le", "+Inf")), p.Count)
		writeSample(out, name+"_sum", labels, p.Sum)
		writeSample(out, name+"_count", labels, p.Count)
	}
}

var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func writeSample(out *bytes.Buffer, name string, labels []attribute.KeyValue, value any) {
	var pairs []string
	for _, label := range labels {
		key := strings.ReplaceAll(string(label.Key), ".", "_")
		pairs = append(pairs, key+`="`+labelEscaper.Replace(fmt.Sprint(label.Value.AsInterface()))+`"`)
	}
	if len(pairs) > 0 {
		name += "{" + strings.Join(pairs, ",") + "}"
	}
	fmt.Fprintln(out, name, value)
}
