package api

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"dormouse/internal/state/sink"
	"dormouse/internal/store"
	"dormouse/provider"
)

const (
	maxRequestBody     = 1 << 20
	defaultExecTimeout = 5 * time.Minute
	maxExecTimeout     = 24 * time.Hour
)

// readRequest decodes the request's JSON body, which may be empty, and may have maxRequestBody bytes at most. If the
// body names no pool, it takes the pool from the query.
func readRequest(r *http.Request) (req Request, err error) {
	data, err := io.ReadAll(io.LimitReader(r.Body, maxRequestBody+1))
	if len(data) > maxRequestBody {
		return req, fmt.Errorf("%w: the body may have %d bytes at most", errTooLarge, maxRequestBody)
	}
	if err == nil && len(data) > 0 {
		err = json.Unmarshal(data, &req)
	}
	if wrongType, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return req, fmt.Errorf(`%w: %s cannot be a %s; send one like {"poolId": "notes", "command": ["ls", "-l"]}`,
			errBadRequest, cmp.Or(wrongType.Field, "the body"), wrongType.Value)
	} else if err != nil {
		return req, fmt.Errorf("%w: the body is not JSON: %w", errBadRequest, err)
	}
	req.PoolID = cmp.Or(req.PoolID, poolParam(r))
	return req, nil
}

func poolParam(r *http.Request) string { return r.URL.Query().Get("poolId") }

// findTenant returns the key of the known tenant that the request's path and query name.
func (a *Admin) findTenant(r *http.Request) (store.Key, error) {
	return a.Tenants.Find(r.Context(), r.PathValue("id"), poolParam(r))
}

// claim claims a container for the request's tenant, and returns once it is ready. With StartEmpty, a
// tenant whose files are lost starts without them.
func (a *Admin) claim(r *http.Request, req Request) (Tenant, error) {
	claim := a.Tenants.Claim
	if req.StartEmpty {
		claim = a.Tenants.ClaimOrStartEmpty
	}
	status, err := claim(r.Context(), r.PathValue("id"), req.PoolID)
	return newTenant(status), err
}

// release ends a tenant's claim. It waits for the snapshot unless the request turns Sync off.
func (a *Admin) release(r *http.Request, req Request) (Tenant, error) {
	status, err := a.Tenants.Release(r.Context(), r.PathValue("id"), req.PoolID, req.Sync == nil || *req.Sync)
	t := newTenant(status)
	t.Success = true
	return t, err
}

// tenantStatus returns the state of the claim and the snapshots of the request's tenant.
func (a *Admin) tenantStatus(r *http.Request) (Tenant, error) {
	status, err := a.Tenants.Status(r.Context(), r.PathValue("id"), poolParam(r))
	return newTenant(status), err
}

// deleteTenant deletes a tenant, with its container, its files and its snapshots. If old versions of
// its objects remain in the sink, that is a warning and not an error.
func (a *Admin) deleteTenant(r *http.Request, req Request) (Tenant, error) {
	key, err := a.Tenants.Delete(r.Context(), r.PathValue("id"), req.PoolID)
	deleted := Tenant{ID: key.Tenant, PoolID: key.Pool, State: "deleted", Status: "cold", Success: true}
	if errors.Is(err, sink.ErrVersionsRemain) {
		deleted.Warning = err.Error()
		return deleted, nil
	}
	return deleted, err
}

// exec runs the request's command in the tenant's container, which it wakes if need be, and returns the exit code and
// output. The timeout is defaultExecTimeout unless the request gives one. It refuses a timeout above maxExecTimeout.
func (a *Admin) exec(r *http.Request, req Request) (ExecResult, error) {
	switch {
	case len(req.Command) == 0 || req.Command[0] == "":
		return ExecResult{}, fmt.Errorf(`%w: there is no command; send {"command": ["ls", "-l"]}`, errBadRequest)
	case req.TimeoutSeconds < 0 || req.TimeoutSeconds > maxExecTimeout.Seconds():
		return ExecResult{}, fmt.Errorf("%w: timeoutSeconds has to be from 0 to %.0f", errBadRequest, maxExecTimeout.Seconds())
	}
	timeout := time.Duration(cmp.Or(req.TimeoutSeconds, defaultExecTimeout.Seconds()) * float64(time.Second))
	result, err := a.Tenants.Exec(r.Context(), r.PathValue("id"), req.PoolID, req.Command, timeout)
	return ExecResult{
		ExitCode: result.ExitCode, Stdout: string(result.Stdout), Stderr: string(result.Stderr),
		Truncated: max(len(result.Stdout), len(result.Stderr)) == provider.MaxExecOutput,
	}, err
}

func (a *Admin) backup(r *http.Request) (Backup, error) {
	backup, err := a.Backup(r.Context())
	return backup, asInternal(err)
}
