package sink

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

// refusal is a store's answer to a request that it did not carry out.
type refusal struct {
	status        int
	code, message string
	// region is the bucket's, if the store told.
	region string
}

// refusalIn returns the zero refusal for an error that is none.
func refusalIn(err error) refusal {
	r, _ := errors.AsType[refusal](err)
	return r
}

// explain boils an error of the SDK's down to its cause and the way out.
func explain(err error, keys *aws.Credentials) error {
	if unsent, ok := errors.AsType[*url.Error](err); ok {
		return fmt.Errorf("%w; check the endpoint, and that the store is up", unsent.Err)
	}
	answer, answered := errors.AsType[*smithyhttp.ResponseError](err)
	if !answered || answer.HTTPStatusCode() < http.StatusMultipleChoices {
		return err
	}
	r := refusal{status: answer.HTTPStatusCode(), region: answer.Response.Header.Get("X-Amz-Bucket-Region")}
	if detail, ok := errors.AsType[smithy.APIError](err); ok {
		r.code, r.message = detail.ErrorCode(), detail.ErrorMessage()
	}
	// Some stores quote the request that they refuse.
	for _, secret := range []string{keys.SessionToken, keys.SecretAccessKey, keys.AccessKeyID} {
		if secret != "" {
			r.message = strings.ReplaceAll(r.message, secret, "(secret)")
		}
	}
	return r
}

func (r refusal) Error() string {
	text := fmt.Sprintf("the store answered %d %.60s", r.status, cmp.Or(r.code, http.StatusText(r.status)))
	if r.message != "" && r.message != http.StatusText(r.status) {
		text += fmt.Sprintf(" (%.300q)", r.message)
	}
	return text + "; " + r.wayOut()
}

func (r refusal) blamesKeys() bool {
	return r.status == http.StatusUnauthorized ||
		slices.Contains([]string{"InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken"}, r.code)
}

func (r refusal) wayOut() string {
	switch {
	case r.code == "NoSuchBucket":
		return "create the bucket, or correct its name"
	case r.blamesKeys():
		return "check the access key and its secret"
	case r.code == "RequestTimeTooSkewed":
		return "set this machine's clock"
	case r.status == http.StatusForbidden:
		return "allow the key s3:ListBucket on the bucket, and s3:GetObject, s3:PutObject and s3:DeleteObject on its objects"
	case r.status == http.StatusMovedPermanently, r.code == "AuthorizationHeaderMalformed":
		return "set region to " + cmp.Or(r.region, "the bucket's")
	case r.status >= http.StatusInternalServerError, r.status == http.StatusTooManyRequests, r.status == http.StatusConflict:
		return "see to the store if this goes on"
	}
	return "check endpoint, bucket and path_style"
}
