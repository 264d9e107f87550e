// Package api speaks xashard's HTTP API. It shares no code with xashard.
package api

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"
)

// Client sends each request once. It is safe for concurrent use.
type Client struct {
	http  http.Client
	token string
}

// NewClient takes a CA in PEM and a token, either of which may be empty.
func NewClient(ca []byte, token string) Client {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca)
	transport := &http.Transport{
		TLSClientConfig:     &tls.Config{RootCAs: roots},
		MaxIdleConnsPerHost: 256,
		IdleConnTimeout:     30 * time.Second,
	}
	return Client{http.Client{Transport: transport, Timeout: 30 * time.Second}, token}
}

// Within returns a client that gives up on an answer after this time.
func (c Client) Within(timeout time.Duration) Client {
	c.http.Timeout = timeout
	return c
}

// Call sends body and decodes the answer into reply. Either may be nil.
func (c Client) Call(method, url string, body, reply any) error {
	var payload bytes.Buffer
	if body != nil {
		if err := json.NewEncoder(&payload).Encode(body); err != nil {
			return err
		}
	}
	text, err := c.Send(method, url, &payload)
	if err == nil && reply != nil && json.Unmarshal(text, reply) != nil {
		return &Refusal{Request: method + " " + url, Message: "unexpected answer " + string(text)}
	}
	return err
}

// Send is Call for bodies that are not JSON.
func (c Client) Send(method, url string, body io.Reader) ([]byte, error) {
	request, err := http.NewRequest(method, url, body)
	if err != nil {
		return nil, err
	}
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode == http.StatusOK {
		return text, err
	}
	refusal := &Refusal{Request: method + " " + url}
	if json.Unmarshal(text, refusal) != nil {
		refusal.Message = string(text)
	}
	return nil, refusal
}

// Refusal is an answer other than success.
type Refusal struct {
	Request     string `json:"-"`
	Code        string `json:"code"`
	Message     string `json:"message"`
	SafeToRetry bool   `json:"safe_to_retry"`
	LastOutcome string `json:"last_outcome"`
	Gtrid       string `json:"gtrid"`
	Owner       string `json:"owner"`
}

func (r *Refusal) Error() string {
	return fmt.Sprintf("%s: %s: %s", r.Request, r.Code, r.Message)
}

// HasCode tells whether the error is a refusal with this code.
func HasCode(err error, code string) bool {
	var refusal *Refusal
	return errors.As(err, &refusal) && refusal.Code == code
}

// Outcome is what a client knows of its request's effect.
type Outcome string

const (
	Done    Outcome = "done"
	Refused Outcome = "refused"
	Unknown Outcome = "unknown"
)

// OutcomeOf judges the result of a valid request. The error is for an answer that no fault excuses.
func OutcomeOf(err error) (Outcome, error) {
	var refusal *Refusal
	var network *net.OpError
	switch {
	case err == nil:
		return Done, nil
	case errors.As(err, &network) && network.Op == "dial":
		return Refused, nil
	case !errors.As(err, &refusal):
		return Unknown, nil
	case strings.HasPrefix(refusal.Code, "XA_RB"), refusal.Code == "XAER_NOTA", refusal.SafeToRetry:
		return Refused, nil
	case refusal.Code == "XAER_RMFAIL":
		return Unknown, nil
	}
	return Unknown, err
}
