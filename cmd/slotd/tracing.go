package main

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"strings"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/slotd/slotd/internal/setting"
)

// flushWait is how long a stopping process tries to send its last spans.
const flushWait = 2 * time.Second

func otlpVariable(name string) string {
	return cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_"+name), os.Getenv("OTEL_EXPORTER_OTLP_"+name))
}

// exportSpans returns a nil provider unless OpenTelemetry's variables name a collector.
// The exporters read the rest of them.
func exportSpans(ctx context.Context) (_ trace.TracerProvider, flush func(), err error) {
	endpoint := otlpVariable("ENDPOINT")
	if endpoint == "" || strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") {
		return nil, func() {}, nil
	}
	if !strings.HasPrefix(endpoint, "http://") && !strings.HasPrefix(endpoint, "https://") {
		return nil, nil, usage(setting.Wrong("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint, errors.New("use a URL, such as http://127.0.0.1:4318")))
	}
	protocol, err := setting.OneOf("http/protobuf", "grpc")(cmp.Or(otlpVariable("PROTOCOL"), "http/protobuf"))
	if err != nil {
		return nil, nil, usage(setting.Wrong("OTEL_EXPORTER_OTLP_PROTOCOL", otlpVariable("PROTOCOL"), err))
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { slog.Warn("cannot export spans", "error", err) }))
	var exporter sdktrace.SpanExporter
	if protocol == "grpc" {
		exporter, err = otlptracegrpc.New(ctx)
	} else {
		exporter, err = otlptracehttp.New(ctx)
	}
	if err != nil {
		return nil, nil, err
	}
	self, err := resource.New(ctx, resource.WithAttributes(attribute.String("service.name", "slotd"), attribute.String("service.version", readBuild().Version)),
		resource.WithHost(), resource.WithFromEnv())
	if err != nil {
		return nil, nil, usage(err)
	}
	provider := sdktrace.NewTracerProvider(sdktrace.WithBatcher(exporter), sdktrace.WithResource(self))
	return provider, func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushWait)
		defer cancel()
		if err := provider.Shutdown(ctx); err != nil {
			otel.Handle(err)
		}
	}, nil
}
