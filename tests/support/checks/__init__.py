"""Running `bodyhub-gateway check` on an emulator, and replaying the file that it saves."""
