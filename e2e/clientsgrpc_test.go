package e2e

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/grpclog"
	"google.golang.org/grpc/interop"
	testgrpc "google.golang.org/grpc/interop/grpc_testing"

	"dormouse/internal/testenv"
)

func serveInterop(address string) error {
	l, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	s := grpc.NewServer()
	testgrpc.RegisterTestServiceServer(s, interop.NewTestServer())
	return s.Serve(l)
}

// interopLog turns the fatal message by which a case fails into a panic, which ends only that case.
type interopLog struct{ grpclog.LoggerV2 }

func (interopLog) Fatalln(args ...any) { panic(fmt.Sprint(args...)) }

type interopCase func(context.Context, *grpc.ClientConn)

// interopCases are all of gRPC's but those about Google's credentials and about load balancers.
func interopCases() map[string]interopCase {
	on := func(do func(context.Context, testgrpc.TestServiceClient, ...grpc.CallOption)) interopCase {
		return func(ctx context.Context, conn *grpc.ClientConn) { do(ctx, testgrpc.NewTestServiceClient(conn)) }
	}
	return map[string]interopCase{
		"empty_unary":                 on(interop.DoEmptyUnaryCall),
		"large_unary":                 on(interop.DoLargeUnaryCall),
		"client_streaming":            on(interop.DoClientStreaming),
		"server_streaming":            on(interop.DoServerStreaming),
		"ping_pong":                   on(interop.DoPingPong),
		"empty_stream":                on(interop.DoEmptyStream),
		"timeout_on_sleeping_server":  on(interop.DoTimeoutOnSleepingServer),
		"cancel_after_begin":          on(interop.DoCancelAfterBegin),
		"cancel_after_first_response": on(interop.DoCancelAfterFirstResponse),
		"custom_metadata":             on(interop.DoCustomMetadata),
		"status_code_and_message":     on(interop.DoStatusCodeAndMessage),
		"special_status_message":      on(interop.DoSpecialStatusMessage),
		"unimplemented_method":        interop.DoUnimplementedMethod,
		"unimplemented_service": func(ctx context.Context, conn *grpc.ClientConn) {
			interop.DoUnimplementedService(ctx, testgrpc.NewUnimplementedServiceClient(conn))
		},
	}
}

func TestGRPCInteroperabilityCasesPass(t *testing.T) {
	grpclog.SetLoggerV2(interopLog{grpclog.NewLoggerV2(io.Discard, io.Discard, io.Discard)})
	t.Parallel()
	s := newSite(t)
	direct := loopback(t)
	s.serve("h2c", direct, builtInApp(t, "interop")...)
	for name, play := range interopCases() {
		for front, through := range map[string]string{"h2c": s.HTTP, "TLS": s.secure.address} {
			t.Run(name+" over "+front, func(t *testing.T) {
				s.against(through, direct).same(t, func(t *testing.T, address string) (outcome string) {
					t.Helper()
					security := insecure.NewCredentials()
					if address == s.secure.address {
						security = credentials.NewTLS(&tls.Config{RootCAs: s.secure.roots})
					}
					conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithAuthority("localhost"), grpc.WithTransportCredentials(security), grpc.WithNoProxy())
					testenv.Check(t, err)
					defer conn.Close()
					ctx, cancel := context.WithTimeout(t.Context(), 90*time.Second)
					defer cancel()
					// Or else the cases that give up at once would end before they had sent anything.
					conn.Connect()
					testenv.Eventually(t, "it has connected", func() bool { return conn.GetState() == connectivity.Ready })
					defer func() {
						if failure := recover(); failure != nil {
							outcome = fmt.Sprint(failure)
						}
					}()
					play(ctx, conn)
					return "the case has passed"
				}, "the case has passed")
			})
		}
	}
}
