package watcher

import (
	"errors"
	"strings"
	"testing"
	"time"

	"dormouse/config"
	"dormouse/internal/testenv/fake"
	"dormouse/provider"
)

func TestDependenciesWakeFirstAndSideBySide(t *testing.T) {
	scenario(t, func(r *rig) {
		db := r.add("db", unlabelled, healthy(4*time.Second))
		cache := r.add("cache", unlabelled, healthy(3*time.Second))
		mail := r.add("mail", unlabelled, healthy(never))
		a := r.add("app", needs(db, config.Healthy), needs(cache, config.Healthy), needs(mail, config.Started))
		r.within(a.visit(), 4*time.Second)
		r.within(r.engine.Container("app").Started.Sub(r.began), 4*time.Second)
	})
}

func TestSharedDependencySleepsAfterItsLastUser(t *testing.T) {
	scenario(t, func(r *rig) {
		db := r.add("db", unlabelled)
		first := r.add("first", needs(db, config.Started))
		second := r.add("second", needs(db, config.Started), takes(fake.Stop, 5*time.Second))
		first.visit()
		time.Sleep(idle / 2)
		second.visit()
		first.sleepsAfter(idle / 2)
		db.sleepsAfter(idle/2 + 5*time.Second) // not while its user is still stopping
		equal(r, "starts", db.count(fake.Start), 1)
	})
}

func TestDependencySleepsOnlyIfWeStartedItOrItHasATimeout(t *testing.T) {
	scenario(t, func(r *rig) {
		theirs := r.add("theirs", unlabelled, found(provider.Running))
		timed := r.add("timed", found(provider.Running))
		a := r.add("app", needs(theirs, config.Started), needs(timed, config.Started))
		lease := a.take()
		time.Sleep(5 * idle)
		lease.Return()
		timed.sleepsAfter(2 * idle)
		time.Sleep(never)
		theirs.isAwake()
	})
}

func TestDependencyOfAPausedAppIsPaused(t *testing.T) {
	scenario(t, func(r *rig) {
		disk := r.add("disk", unlabelled)
		db := r.add("db", unlabelled, needs(disk, config.Started))
		r.add("app", by(config.Pause), needs(db, config.Started)).visit()
		time.Sleep(idle)
		db.is(Napping, provider.Paused)
		disk.is(Napping, provider.Paused)
	})
}

func TestJobRunsOncePerWake(t *testing.T) {
	scenario(t, func(r *rig) {
		db := r.add("db", unlabelled)
		job := r.add("migrate", unlabelled, exits(time.Second, 0), needs(db, config.Started))
		worker := r.add("worker", unlabelled, needs(job, config.Completed))
		a := r.add("app", needs(job, config.Completed), needs(worker, config.Started))
		for wake := 1; wake <= 2; wake++ {
			equal(r, "wait", a.visit(), time.Second)
			equal(r, "runs", job.count(fake.Start), wake)
			db.sleepsAfter(idle) // what the job needed, the app has too
		}
	})
}

func TestJobIsNotRunAgainForAResume(t *testing.T) {
	scenario(t, func(r *rig) {
		db := r.add("db", unlabelled)
		job := r.add("migrate", unlabelled, exits(time.Second, 0), needs(db, config.Started))
		a := r.add("app", by(config.Pause), needs(job, config.Completed))
		a.visit()
		time.Sleep(idle)
		db.is(Napping, provider.Paused)
		a.visit()
		equal(r, "runs", job.count(fake.Start), 1)
		db.isAwake()
	})
}

func TestFailedDependencyFailsTheWake(t *testing.T) {
	for _, condition := range []config.Condition{config.Completed, config.Healthy} {
		scenario(t, func(r *rig) {
			db := r.add("db", unlabelled)
			broken := r.add("broken", unlabelled, healthy(never), exits(time.Second, 2))
			a := r.add("app", needs(db, config.Started), needs(broken, condition))
			took, err := a.try()
			if exit, ok := errors.AsType[*ExitError](err); !ok || exit.Code != 2 || !strings.Contains(err.Error(), `"broken"`) {
				t.Errorf("error = %v; want broken's exit code", err)
			}
			equal(r, "wait", took, time.Second)
			equal(r, "starts", a.count(fake.Start), 0)
			db.isAsleep()
		})
	}
}

func TestSlowDependencyGetsItsUsersWakeTimeout(t *testing.T) {
	scenario(t, func(r *rig) {
		db := r.add("db", unlabelled, healthy(5*time.Minute))
		a := r.add("app", needs(db, config.Healthy), func(a *app) { a.spec.Sleep.WakeTimeout = 10 * time.Minute })
		r.within(a.visit(), 5*time.Minute)
	})
}

func TestFoundAppWakesItsDependenciesOnlyForAClient(t *testing.T) {
	scenario(t, func(r *rig) {
		db := r.add("db", unlabelled)
		job := r.add("migrate", unlabelled, exits(time.Second, 0))
		a := r.add("app", found(provider.Running), needs(db, config.Started), needs(job, config.Completed))
		time.Sleep(idle / 2)
		db.isAsleep()
		a.visit()
		db.isAwake()
		equal(r, "runs", job.count(fake.Start), 0)
	})
}

func TestReplacedDependencyIsHeldInTheOldOnesPlace(t *testing.T) {
	scenario(t, func(r *rig) {
		old := r.add("old")
		a := r.add("app", needs(old, config.Started))
		lease := a.take()
		fresh := r.add("fresh", found(provider.Running))
		a.spec.Dependencies = []Dependency{{fresh.Service, config.Started}}
		a.Configure(a.spec)
		old.sleepsAfter(idle)
		fresh.isAwake()
		lease.Return()
		fresh.sleepsAfter(2 * idle)
	})
}

func TestObstacleStopsWakingAndSleepingButNotServing(t *testing.T) {
	scenario(t, func(r *rig) {
		cycle := errors.New("a cycle")
		a := r.add("app", found(provider.Running), func(a *app) { a.spec.Obstacle = cycle })
		time.Sleep(never)
		a.visit()
		r.engine.Exit("app", 0)
		a.isAsleep()
		_, err := a.try()
		r.failsWith(err, cycle)
	})
}

func TestFoundAppWakesADependencyThatIsBeingStopped(t *testing.T) {
	scenario(t, func(r *rig) {
		db := r.add("db", takes(fake.Stop, 10*time.Second))
		a := r.add("app", needs(db, config.Started))
		db.visit()
		time.Sleep(idle + time.Second)
		r.engine.SetState("app", provider.Running)
		a.isAwake()
		db.is(Stopping, provider.Running)
		a.take()
		db.isAwake()
	})
}

func TestFoundAppWakesWhatItsFoundDependencyNeeds(t *testing.T) {
	scenario(t, func(r *rig) {
		disk := r.add("disk", unlabelled, healthy(time.Second))
		job := r.add("migrate", unlabelled, exits(time.Second, 0))
		db := r.add("db", found(provider.Running), needs(disk, config.Healthy), needs(job, config.Completed))
		a := r.add("app", found(provider.Running), needs(db, config.Started))
		disk.isAsleep()
		r.within(a.visit(), time.Second)
		disk.isAwake()
		equal(r, "runs", job.count(fake.Start), 0)
		db.sleepsAfter(2 * idle)
		disk.isAsleep()
	})
}
