package server

import (
	"context"
	"reflect"
	"slices"

	"dormouse/config"
)

// followSettings applies the server file whenever it changes.
func (s *Server) followSettings() {
	if s.options.File == nil {
		return
	}
	s.every(fileInterval, func(context.Context) {
		if s.options.File.Changed() {
			s.Reload()
		}
	})
}

// Reload reads the settings again. If they have errors, those in force stay.
func (s *Server) Reload() {
	if s.options.Load == nil {
		return
	}
	s.reloading.Lock()
	defer s.reloading.Unlock()
	settings, faults := s.options.Load()
	if faults.HasErrors() {
		for i := range faults {
			faults[i].Effect = "the last good settings stay in force"
		}
	} else {
		faults = slices.Concat(faults, s.apply(settings))
		s.log.Info("settings reloaded")
	}
	faults.LogNew(s.log, *s.faults.Swap(&faults))
}

// apply takes on what can change while we serve, and reports the rest.
func (s *Server) apply(settings config.Server) config.Faults {
	s.state.Cache.SetCapacity(settings.Cache)
	if settings.Cache = s.settings.Cache; reflect.DeepEqual(settings, s.settings) {
		return nil
	}
	return config.Faults{{
		Severity: config.Warning, Place: "the server file", Problem: "settings other than cache have changed",
		Fix: "restart dormouse to apply them", Effect: "they stay as they were",
	}}
}
