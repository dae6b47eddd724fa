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
	// permission is the one that the request needs, if the caller has said.
	permission string
}

// refusalIn returns the zero refusal for an error that is none.
func refusalIn(err error) refusal {
	r, _ := errors.AsType[refusal](err)
	return r
}

// needing has an error name the one permission that its request needs, should the store have denied it.
func needing(permission string, err error) error {
	r, ok := errors.AsType[refusal](err)
	if !ok {
		return err
	}
	r.permission = permission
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

func (r refusal) blamesRegion() bool {
	return r.status == http.StatusMovedPermanently ||
		slices.Contains([]string{"AuthorizationHeaderMalformed", "IllegalLocationConstraintException", "InvalidRegion", "InvalidRegionName"}, r.code)
}

// denied reports whether the store knows the key, and does not allow it the request.
func (r refusal) denied() bool {
	return r.status == http.StatusForbidden && !r.blamesKeys() && r.code != "RequestTimeTooSkewed"
}

// unimplemented reports whether the store lacks the operation, or one of its headers.
func (r refusal) unimplemented() bool {
	return r.status == http.StatusNotImplemented || r.status == http.StatusMethodNotAllowed || r.code == "NotImplemented"
}

func (r refusal) wantsChecksum() bool {
	return r.status == http.StatusBadRequest && r.mentions("md5", "checksum")
}

// blamesLock reports whether Object Lock is the cause. Stores have no common code for that.
func (r refusal) blamesLock() bool {
	return r.mentions("object lock", "objectlock", "worm protected", "retention")
}

func (r refusal) mentions(words ...string) bool {
	text := strings.ToLower(r.code + " " + r.message)
	return slices.ContainsFunc(words, func(word string) bool { return strings.Contains(text, word) })
}

func (r refusal) wayOut() string {
	switch {
	case r.code == "NoSuchBucket":
		return "create the bucket, or correct its name"
	case r.blamesKeys():
		return "check the access key and its secret"
	case r.code == "RequestTimeTooSkewed":
		return "set this machine's clock"
	case r.denied() && r.blamesLock():
		return "wait until the bucket's retention has passed"
	case r.denied() && r.permission != "":
		return "give the key the permission " + r.permission
	case r.denied():
		return "allow the key s3:ListBucket on the bucket, and s3:GetObject, s3:PutObject and s3:DeleteObject on its objects"
	case r.blamesRegion():
		return "set region to " + cmp.Or(r.region, "the bucket's")
	case r.status >= http.StatusInternalServerError, r.status == http.StatusTooManyRequests, r.status == http.StatusConflict:
		return "see to the store if this goes on"
	}
	return "check endpoint, bucket and path_style"
}
