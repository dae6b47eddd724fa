package server

import (
	"context"
	"reflect"
	"slices"

	"dormouse/config"
	"dormouse/internal/engine"
	"dormouse/internal/webhook"
	"dormouse/proxy"
	"dormouse/watcher"
	"dormouse/web"
)

// reloadIfChanged reloads the settings if the server file has changed.
func (s *Server) reloadIfChanged(context.Context) {
	if s.options.File.Changed() {
		s.reload()
	}
}

// reload reads the settings again and applies them. If they have errors, or the server file has been emptied, the
// settings in force stay. Either way it stores the faults for the API, and logs the new ones and the outcome.
func (s *Server) reload() {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	settings, faults := s.options.Load()
	if s.options.File != nil {
		faults = append(faults, s.options.File.Emptied()...)
	}
	if !faults.HasErrors() {
		faults = slices.Concat(faults, s.applySettings(settings))
	}
	if faults.HasErrors() {
		for i := range faults {
			faults[i].Effect = "the last good settings stay in force"
		}
	}
	faults.LogNew(s.log, *s.settingsFaults.Swap(&faults))
	if faults.HasErrors() {
		s.log.Error(`settings not reloaded; "dormouse status" lists the faults`)
	} else {
		s.log.Info("settings reloaded")
	}
}

// applySettings puts reloaded settings into force, apart from the changes that need a restart, for each of which it
// returns a warning. The steps that can fail come first, so if it returns an error, nothing has changed.
func (s *Server) applySettings(settings config.Server) config.Faults {
	before := s.current()
	faults := restoreFixed(&settings, before)
	page, pageFaults := parseLoadingPage(settings)
	if pageFaults != nil {
		return pageFaults
	}
	if s.certs != nil {
		if err := s.certs.Configure(settings.TLS); err != nil {
			return config.Faults{{Severity: config.Error, Place: "the server file: tls", Problem: err.Error(), Fix: "correct it"}}
		}
	}
	s.settings.Store(&settings)
	s.configureProxy(page)
	s.state.Cache.SetCapacity(settings.Cache)
	s.sinks.SetBackupSink(settings.BackupSink)
	s.catalog.Configure(&settings)
	if !reflect.DeepEqual(settings.Webhooks, before.Webhooks) {
		s.webhooks.Swap(webhook.Start(settings.Webhooks, nil, s.log)).Close()
	}
	if s.options.Level != nil {
		s.options.Level.Set(settings.LogLevel)
	}
	return faults
}

// fixedSettings lists the settings that only a restart can change: the server's own, and then those of the engines.
func fixedSettings(settings *config.Server) []engine.Setting {
	return append([]engine.Setting{
		{Key: "http", Field: &settings.HTTP},
		{Key: "https", Field: &settings.HTTPS},
		{Key: "admin", Field: &settings.Admin},
		{Key: "sablier", Field: &settings.Sablier},
		{Key: "data", Field: &settings.Data},
		{Key: "database", Field: &settings.Database},
		{Key: "peer, peer_advertise or ownership_time", Field: &settings.Cluster},
		{Key: "log.format", Field: &settings.LogFormat},
	}, engine.FixedSettings(settings)...)
}

// restoreFixed copies from current to next each setting that only a restart
// can change, and returns a warning for each such setting that differed.
func restoreFixed(next, current *config.Server) (faults config.Faults) {
	inForce := fixedSettings(current)
	for i, setting := range fixedSettings(next) {
		if !reflect.DeepEqual(setting.Field, inForce[i].Field) {
			reflect.ValueOf(setting.Field).Elem().Set(reflect.ValueOf(inForce[i].Field).Elem())
			faults = append(faults, config.Fault{
				Severity: config.Warning, Place: "the server file: " + setting.Key, Problem: "this cannot change while dormouse runs",
				Fix: "restart dormouse to apply it", Effect: "it stays as it was",
			})
		}
	}
	return faults
}

// current returns the settings in force. The caller must not change them.
func (s *Server) current() *config.Server { return s.settings.Load() }

// parseLoadingPage parses the operator's template for the loading page. It returns nil if the settings have none.
func parseLoadingPage(settings config.Server) (*web.Template, config.Faults) {
	if settings.LoadingPage.Text == "" {
		return nil, nil
	}
	page, err := web.ParseTemplate(settings.LoadingPage.Text)
	if err != nil {
		return nil, config.Faults{{Severity: config.Error, Place: settings.LoadingPage.Place, Problem: err.Error(), Fix: "correct the template"}}
	}
	return page, nil
}

// configureProxy gives the proxy its reloadable settings, and gives it and Sablier's API the loading page.
func (s *Server) configureProxy(page *web.Template) {
	settings := s.current()
	s.page.Store(page)
	s.proxy.Configure(proxy.Settings{Edge: settings.Edge, NoRedirect: settings.TLS.NoRedirect, LoadingPage: page})
}

// startWebhooks starts posting events to the configured webhooks, until the server closes.
func (s *Server) startWebhooks() {
	s.webhooks.Store(webhook.Start(s.current().Webhooks, nil, s.log))
	s.atClose(func() { s.webhooks.Load().Close() })
	s.Subscribe(func(e watcher.Event) { s.webhooks.Load().Observe(e) })
}
