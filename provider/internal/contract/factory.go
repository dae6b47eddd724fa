package contract

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"dormouse/config"
	"dormouse/internal/launcher"
	"dormouse/internal/testenv"
	"dormouse/provider"
)

// Maker describes a factory under test.
type Maker struct {
	// Open returns a new factory each time, as a restart of dormouse would.
	Open func() provider.Factory
	// App describes a container of the test app, which is at Path in it.
	App  config.Container
	Path string
	// Launcher is the dormouse binary.
	Launcher string
}

// RunFactory tests a factory against the contract.
func RunFactory(t *testing.T, prepare func(t *testing.T) Maker) {
	t.Helper()
	for name, gated := range map[string]bool{"makes and removes": false, "keeps an app waiting at its gate": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			maker := prepare(t)
			ctx, installation, factory := t.Context(), testenv.Unique("installation"), maker.Open()
			b := provider.Blueprint{
				Container: maker.App, Name: testenv.Unique("made"), Dirs: map[string]string{config.StateVolume: t.TempDir()},
				Labels: map[string]string{provider.InstallationLabel: installation},
			}
			b.Volumes = []config.Volume{{Name: config.StateVolume, Target: "/state"}}
			if gated {
				b.Gate = &provider.Gate{Launcher: maker.Launcher, Dir: filepath.Join(t.TempDir(), "gate"), Static: true}
				testenv.Check(t, launcher.MakeGate(b.Gate.Dir))
			}
			t.Cleanup(func() { testenv.Check(t, factory.Remove(context.WithoutCancel(ctx), b.Name)) })

			id, err := factory.Create(ctx, b)
			testenv.Check(t, err)
			f := &fixture{T: t, Subject: Subject{ID: id, Port: 80}, p: factory}
			if got := f.expectState(provider.Stopped); got.Name != b.Name || got.Labels[provider.InstallationLabel] != installation {
				t.Errorf("made %+v", got)
			}
			if gated {
				passesGateInTheSameProcess(f, b.Gate.Dir)
			}
			f.start()

			factory = maker.Open()
			f.p = factory
			f.must(factory.Rejoin(ctx, b.Name))
			if _, err := factory.Exec(ctx, id, []string{maker.Path, "write", "note", "kept"}); err != nil || !f.responds(grace) {
				t.Errorf("after a restart: %v", err)
			}
			if note, err := os.ReadFile(filepath.Join(b.Dirs[config.StateVolume], "note")); string(note) != "kept" {
				t.Errorf("the state directory has %q, %v", note, err)
			}

			made := func() []string {
				names, err := factory.Made(ctx, installation)
				f.must(err)
				return names
			}
			if !slices.Equal(made(), []string{b.Name}) {
				t.Errorf("Made = %q", made())
			}
			f.must(factory.Remove(ctx, b.Name))
			if _, err := factory.Inspect(ctx, id); !errors.Is(err, provider.ErrNotFound) || len(made()) > 0 {
				t.Errorf("after removal: %v, and Made = %q", err, made())
			}
		})
	}
}

func passesGateInTheSameProcess(t *fixture, gate string) {
	t.must(t.p.Start(t.Context(), t.ID))
	waiting := t.expectState(provider.Running)
	if t.responds(grace) {
		t.Error("the app is up behind a closed gate")
	}
	t.must(launcher.OpenGate(gate))
	t.start()
	if t.inspect().PID != waiting.PID {
		t.Error("the app is not the process that waited")
	}
	t.must(t.p.Stop(t.Context(), t.ID, "SIGUSR1", grace))
	t.exitedWith(42) // its own handler got the signal
}
