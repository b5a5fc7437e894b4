// An HTTP server for the benchmark of the seal.
package main

import (
	"log"
	"net/http"
)

func main() {
	hello := func(reply http.ResponseWriter, _ *http.Request) { reply.Write([]byte("hello\n")) }
	log.Fatal(http.ListenAndServe("127.0.0.1:8080", http.HandlerFunc(hello)))
}
