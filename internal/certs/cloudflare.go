package certs

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"dormouse/config"
)

const (
	cloudflareAPI = "https://api.cloudflare.com/client/v4"
	// maxCloudflareResponse bounds the body of a response, in bytes.
	maxCloudflareResponse = 1 << 20
)

// cloudflare writes to a zone through Cloudflare's API.
type cloudflare struct {
	api   string
	token config.Secret
}

// cloudflareItem is a record, or a zone.
type cloudflareItem struct {
	ID      string `json:"id,omitempty"`
	Type    string `json:"type"`
	Name    string `json:"name"`
	Content string `json:"content"`
	TTL     int    `json:"ttl"`
}

// add creates a TXT record.
func (c cloudflare) add(ctx context.Context, record txtRecord) error {
	path, err := c.recordsPath(ctx, record.zone)
	if err != nil {
		return err
	}
	body, err := json.Marshal(cloudflareItem{Type: "TXT", Name: canonicalHost(record.name), Content: `"` + record.text + `"`, TTL: recordTTL})
	if err == nil {
		_, err = c.call(ctx, http.MethodPost, path, body)
	}
	return err
}

// remove deletes the TXT records that have the record's name and text.
func (c cloudflare) remove(ctx context.Context, record txtRecord) error {
	path, err := c.recordsPath(ctx, record.zone)
	if err != nil {
		return err
	}
	found, err := c.list(ctx, path, url.Values{"type": {"TXT"}, "name.exact": {canonicalHost(record.name)}})
	for _, item := range found {
		if err == nil && strings.Trim(item.Content, `"`) == record.text {
			_, err = c.call(ctx, http.MethodDelete, path+"/"+url.PathEscape(item.ID), nil)
		}
	}
	return err
}

// recordsPath looks a zone up by its name, and returns the API path of its DNS records.
func (c cloudflare) recordsPath(ctx context.Context, zone string) (string, error) {
	zones, err := c.list(ctx, "/zones", url.Values{"name": {canonicalHost(zone)}})
	if err != nil {
		return "", err
	} else if len(zones) != 1 {
		return "", fmt.Errorf("api_token sees %d zones named %s at Cloudflare; give it Zone Read and DNS Edit for just that zone", len(zones), canonicalHost(zone))
	}
	return "/zones/" + url.PathEscape(zones[0].ID) + "/dns_records", nil
}

// list returns the first page of the zones or records at an API path that match filter.
func (c cloudflare) list(ctx context.Context, path string, filter url.Values) (items []cloudflareItem, err error) {
	result, err := c.call(ctx, http.MethodGet, path+"?"+filter.Encode(), nil)
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(result, &items); err != nil {
		return nil, fmt.Errorf("read Cloudflare's answer to GET %s: %w", path, err)
	}
	return items, nil
}

// call sends one request to Cloudflare's API, and returns the result field of the response.
func (c cloudflare) call(ctx context.Context, method, path string, body []byte) (json.RawMessage, error) {
	req, err := http.NewRequestWithContext(ctx, method, c.api+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Authorization", "Bearer "+string(c.token))
	req.Header.Set("Content-Type", "application/json")
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()

	var response struct {
		Result json.RawMessage
		Errors []struct{ Message string }
	}
	err = json.NewDecoder(io.LimitReader(resp.Body, maxCloudflareResponse)).Decode(&response)
	switch {
	case len(response.Errors) > 0:
		return nil, fmt.Errorf("%s %s at Cloudflare: %s: %.200q", method, path, resp.Status, response.Errors[0].Message)
	case resp.StatusCode != http.StatusOK:
		return nil, fmt.Errorf("%s %s at Cloudflare: %s", method, path, resp.Status)
	case err != nil:
		return nil, fmt.Errorf("read Cloudflare's answer to %s %s: %w", method, path, err)
	}
	return response.Result, nil
}
