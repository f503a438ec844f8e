package wire

// NextCheckHeader marks a stream to an agent as a leader's check of it. Its value is
// the time until that leader checks again, such as "5s".
const NextCheckHeader = "slotd-next-check"
