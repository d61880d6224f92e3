// Package a2a reads and writes the JSON-RPC binding of A2A 0.3 and 1.0.
//
// There is one model for both versions. Reading takes either version's spelling,
// and writing is told which [Version] to use. Parts are always held in
// MoltProtocol's form, so they pass between the two protocols as they are.
//
// A server begins with [Sniff], and a client with [ReadCard].
package a2a

import "strings"

// The headers of A2A. The version may also be a query parameter of the same name.
const (
	HeaderVersion      = "A2A-Version"
	HeaderExtensions   = "A2A-Extensions"
	HeaderExtensions03 = "X-A2A-Extensions"
)

// A Version is a version of A2A, as major and minor number.
type Version string

// The versions that this package speaks.
const (
	V03 Version = "0.3"
	V1  Version = "1.0"
)

// parseVersion reads a version such as "1.0" or "0.3.0", and reports whether
// this package speaks it. No version at all means 0.3.
func parseVersion(text string) (Version, bool) {
	text = strings.TrimSpace(text)
	if text == "" {
		return V03, true
	}
	major, rest, _ := strings.Cut(text, ".")
	minor, _, _ := strings.Cut(rest, ".")
	v := Version(major + "." + minor)
	return v, v == V03 || v == V1
}

// ExtensionsHeader returns the version's name for the header that activates extensions.
func (v Version) ExtensionsHeader() string {
	if v == V03 {
		return HeaderExtensions03
	}
	return HeaderExtensions
}

// kind returns the tag that an object has in 0.3 and lacks in 1.0.
func (v Version) kind(name string) string {
	if v == V03 {
		return name
	}
	return ""
}

// A Method is something that a client asks for, whatever its name in a version.
type Method int

// The methods. The zero Method is none.
const (
	MethodSend Method = iota + 1
	MethodStream
	MethodGet
	MethodList // only in 1.0
	MethodCancel
	MethodSubscribe
	MethodPushConfig // any of the four that configure A2A's own push notifications
	MethodExtendedCard
)

var methodNames = [...]struct {
	method  Method
	v03, v1 string
}{
	{MethodSend, "message/send", "SendMessage"},
	{MethodStream, "message/stream", "SendStreamingMessage"},
	{MethodGet, "tasks/get", "GetTask"},
	{MethodList, "", "ListTasks"},
	{MethodCancel, "tasks/cancel", "CancelTask"},
	{MethodSubscribe, "tasks/resubscribe", "SubscribeToTask"},
	{MethodPushConfig, "tasks/pushNotificationConfig/set", "CreateTaskPushNotificationConfig"},
	{MethodPushConfig, "tasks/pushNotificationConfig/get", "GetTaskPushNotificationConfig"},
	{MethodPushConfig, "tasks/pushNotificationConfig/list", "ListTaskPushNotificationConfigs"},
	{MethodPushConfig, "tasks/pushNotificationConfig/delete", "DeleteTaskPushNotificationConfig"},
	{MethodExtendedCard, "agent/getAuthenticatedExtendedCard", "GetExtendedAgentCard"},
}

// methodNamed returns a method, and the version that has this name for it.
func methodNamed(name string) (Method, Version) {
	for _, m := range methodNames {
		switch name {
		case "":
		case m.v03:
			return m.method, V03
		case m.v1:
			return m.method, V1
		}
	}
	return 0, ""
}

func (m Method) in(v Version) string {
	for _, names := range methodNames {
		switch {
		case names.method != m:
		case v == V03:
			return names.v03
		default:
			return names.v1
		}
	}
	return ""
}

// Sends reports whether the method carries a message.
func (m Method) Sends() bool { return m == MethodSend || m == MethodStream }

// Streams reports whether the method is answered with server-sent events.
func (m Method) Streams() bool { return m == MethodStream || m == MethodSubscribe }
