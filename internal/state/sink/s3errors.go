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

// s3Error is a store's error response to a request.
type s3Error struct {
	status        int
	code, message string
	// region is the bucket's region, if the response named it.
	region string
}

// asS3Error returns the s3Error in err's chain, or the zero s3Error if there is none.
func asS3Error(err error) s3Error {
	e, _ := errors.AsType[s3Error](err)
	return e
}

// withPermission returns the s3Error in err with new advice, which names this permission if access was
// denied. Any other error is returned unchanged.
func withPermission(permission string, err error) error {
	e, ok := errors.AsType[s3Error](err)
	if !ok {
		return err
	}
	return withAdvice(e, e.advice(permission))
}

// simplifySDKError reduces an error from the AWS SDK to its cause and some advice. An error response becomes an s3Error,
// with keys removed from its message. An error that is neither that nor a failure to send is returned unchanged.
func simplifySDKError(err error, keys *aws.Credentials) error {
	if unsent, ok := errors.AsType[*url.Error](err); ok {
		return withAdvice(unsent.Err, "check the endpoint, and that the store is up")
	}
	response, ok := errors.AsType[*smithyhttp.ResponseError](err)
	if !ok || response.HTTPStatusCode() < http.StatusMultipleChoices {
		return err
	}
	e := s3Error{status: response.HTTPStatusCode(), region: response.Response.Header.Get("X-Amz-Bucket-Region")}
	if detail, ok := errors.AsType[smithy.APIError](err); ok {
		e.code, e.message = detail.ErrorCode(), detail.ErrorMessage()
	}
	// Some stores quote the request that they refuse.
	for _, secret := range []string{keys.SessionToken, keys.SecretAccessKey, keys.AccessKeyID} {
		if secret != "" {
			e.message = strings.ReplaceAll(e.message, secret, "(secret)")
		}
	}
	return withAdvice(e, e.advice(""))
}

func (e s3Error) Error() string {
	text := fmt.Sprintf("the store answered %d %.60s", e.status, cmp.Or(e.code, http.StatusText(e.status)))
	if e.message != "" && e.message != http.StatusText(e.status) {
		text += fmt.Sprintf(" (%.300q)", e.message)
	}
	return text
}

func (e s3Error) isCredentialsError() bool {
	return e.status == http.StatusUnauthorized ||
		slices.Contains([]string{"InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken"}, e.code)
}

func (e s3Error) isRegionError() bool {
	return e.status == http.StatusMovedPermanently ||
		slices.Contains([]string{"AuthorizationHeaderMalformed", "IllegalLocationConstraintException", "InvalidRegion", "InvalidRegionName"}, e.code)
}

// denied reports whether the store accepted the credentials, but does not allow them this request.
func (e s3Error) denied() bool {
	return e.status == http.StatusForbidden && !e.isCredentialsError() && e.code != "RequestTimeTooSkewed"
}

// unimplemented reports whether the store lacks the operation, or one of its headers.
func (e s3Error) unimplemented() bool {
	return e.status == http.StatusNotImplemented || e.status == http.StatusMethodNotAllowed || e.code == "NotImplemented"
}

// wantsChecksum reports whether the store refused an upload because it had no checksum.
func (e s3Error) wantsChecksum() bool {
	return e.status == http.StatusBadRequest && e.mentions("md5", "checksum")
}

// isObjectLockError reports whether Object Lock is the cause. It goes by the message, since stores have no
// common code for that.
func (e s3Error) isObjectLockError() bool {
	return e.mentions("object lock", "objectlock", "worm protected", "retention")
}

// mentions reports whether the error's code or message contains any of the lower-case words, ignoring case.
func (e s3Error) mentions(words ...string) bool {
	text := strings.ToLower(e.code + " " + e.message)
	return slices.ContainsFunc(words, func(word string) bool { return strings.Contains(text, word) })
}

// advice returns what the operator can do about the error. permission is the IAM permission that the
// request needs, or "" if that is not known.
func (e s3Error) advice(permission string) string {
	switch {
	case e.code == "NoSuchBucket":
		return "create the bucket, or correct its name"
	case e.isCredentialsError():
		return "check the access key and its secret"
	case e.code == "RequestTimeTooSkewed":
		return "set this machine's clock"
	case e.denied() && e.isObjectLockError():
		return "wait until the bucket's retention has passed"
	case e.denied() && permission != "":
		return "give the key the permission " + permission
	case e.denied():
		return "allow the key s3:ListBucket on the bucket, and s3:GetObject, s3:PutObject and s3:DeleteObject on its objects"
	case e.isRegionError():
		return "set region to " + cmp.Or(e.region, "the bucket's")
	case e.status >= http.StatusInternalServerError, e.status == http.StatusTooManyRequests, e.status == http.StatusConflict:
		return "see to the store if this goes on"
	}
	return "check endpoint, bucket and path_style"
}
