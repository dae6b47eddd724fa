package guard

import "cmp"

// newAddressList returns the guard for cidr_whitelist and cidr_blacklist, which admits clients by their address.
func newAddressList(_ *Shared, route Route) *stage {
	list := route.Whitelist
	if list == nil {
		return nil
	}
	return &stage{access: list, allows: list.Admits, check: func(r *Request) *Refusal {
		if list.Admits(r.Client) {
			return nil
		}
		return &Refusal{Status: list.Status, Title: "Not allowed", Detail: cmp.Or(list.Message, "This site is not open to your address.")}
	}}
}
