package proxy

import (
	"context"
	"errors"
	"io"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"dormouse/config"
)

// message is any message with a string in it.
type message = health.HealthCheckRequest

// grpcEcho returns each message, whatever the method, until one says "fail".
func grpcEcho(r *rig, address string) func() {
	s := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		stream.SetTrailer(metadata.Pairs("cost", "3"))
		for {
			var m message
			if err := stream.RecvMsg(&m); errors.Is(err, io.EOF) {
				return nil
			} else if m.Service == "fail" || err != nil {
				return status.Error(codes.NotFound, "no such thing")
			}
			if err := stream.SendMsg(&m); err != nil {
				return err
			}
		}
	}))
	l := r.listen(address)
	go func() { _ = s.Serve(l) }()
	return s.Stop
}

func newGRPCRig(t *testing.T, serve app) (*rig, *grpc.ClientConn, context.Context) {
	t.Helper()
	r := newRig(t, config.H2C, serve)
	conn, err := grpc.NewClient("passthrough:///"+r.front,
		grpc.WithAuthority("app.test"), grpc.WithTransportCredentials(insecure.NewCredentials()))
	r.check(err)
	ctx, cancel := context.WithTimeout(t.Context(), testTimeout)
	t.Cleanup(func() {
		cancel()
		conn.Close()
	})
	return r, conn, ctx
}

func TestGRPCUnaryCall(t *testing.T) {
	for send, want := range map[string]string{"hello": "OK hello", "fail": "NotFound no such thing"} {
		t.Run(send, func(t *testing.T) {
			r, conn, ctx := newGRPCRig(t, grpcEcho)
			r.coldAndAwake(func() {
				var reply message
				var trailer metadata.MD
				s := status.Convert(conn.Invoke(ctx, "/test/Echo", &message{Service: send}, &reply, grpc.Trailer(&trailer)))
				equal(t, s.Code().String()+" "+s.Message()+reply.Service, want)
				equal(t, trailer["cost"], []string{"3"})
			})
		})
	}
}

func TestGRPCStreamEndsWithItsStatus(t *testing.T) {
	fail := func(s grpc.ClientStream) error { return s.SendMsg(&message{Service: "fail"}) }
	for name, c := range map[string]struct {
		messages []string
		end      func(grpc.ClientStream) error
		want     error
	}{
		"by the client":                {[]string{"one", "two"}, func(s grpc.ClientStream) error { return s.CloseSend() }, io.EOF},
		"by the server":                {[]string{"one", "two"}, fail, status.Error(codes.NotFound, "no such thing")},
		"by the server, with no reply": {nil, fail, status.Error(codes.NotFound, "no such thing")},
	} {
		t.Run(name, func(t *testing.T) {
			r, conn, ctx := newGRPCRig(t, grpcEcho)
			r.coldAndAwake(func() {
				stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, "/test/Echo")
				r.check(err)
				var reply message
				for _, text := range c.messages {
					r.check(stream.SendMsg(&message{Service: text}))
					r.check(stream.RecvMsg(&reply))
					equal(t, reply.Service, text)
					r.wantBusy()
				}
				r.check(c.end(stream))
				if err := stream.RecvMsg(&reply); !errors.Is(err, c.want) {
					t.Fatalf("the stream ended with %v, want %v", err, c.want)
				}
				equal(t, stream.Trailer()["cost"], []string{"3"})
				r.awaitLeases(0)
			})
		})
	}
}

func TestQuietGRPCStreamLearnsThatTheAppDied(t *testing.T) {
	called := make(chan struct{})
	r, conn, ctx := newGRPCRig(t, func(r *rig, address string) func() {
		s := grpc.NewServer(grpc.UnknownServiceHandler(func(any, grpc.ServerStream) error {
			close(called)
			<-t.Context().Done()
			return nil
		}))
		l := r.listen(address)
		go func() { _ = s.Serve(l) }()
		return s.Stop
	})
	stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, "/test/Echo")
	r.check(err)
	receive(t, called)
	r.engine.Exit(r.id, 1)
	equal(t, status.Code(stream.RecvMsg(new(message))), codes.Unavailable)
}
