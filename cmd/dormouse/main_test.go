package main

import "testing"

func TestUsageLineDecidesHowManyArgumentsFit(t *testing.T) {
	// Each string has a character for 0, 1, 2 and 3 arguments: y if that many fit.
	for usage, want := range map[string]string{
		"list":                               "y---",
		"status [NAME]":                      "yy--",
		"ls TENANT [PATH]":                   "-yy-",
		"export TENANT DIRECTORY|FILE.tar|-": "--y-",
		"exec TENANT -- COMMAND...":          "--yy",
		"check [FILE...]":                    "yyyy",
	} {
		for n, fits := range want {
			if err := newCommand(usage, "").ValidateArgs(make([]string, n)); (err == nil) != (fits == 'y') {
				t.Errorf("%q with %d arguments: got %v", usage, n, err)
			}
		}
	}
}
