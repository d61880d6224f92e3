//go:build !unix

package textfile

import "os"

func keepOwner(*os.File, string) error { return nil }
