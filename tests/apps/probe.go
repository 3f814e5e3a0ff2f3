// As probe.pl, in Go.
package main

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/fcgi"
	"os"
	"time"
)

func main() {
	log.Fatal(fcgi.Serve(nil, http.HandlerFunc(func(response http.ResponseWriter, request *http.Request) {
		body, _ := io.ReadAll(request.Body)
		journal, _ := os.OpenFile("journal", os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o644)
		fmt.Fprintln(journal, request.URL.RawQuery)
		journal.Close()
		for gate := request.URL.Query().Get("hold"); gate != ""; time.Sleep(10 * time.Millisecond) {
			if _, err := os.Stat(gate); err == nil {
				break
			}
		}
		fmt.Fprintf(response, "%d %s", os.Getpid(), body)
	})))
}
