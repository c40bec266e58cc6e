# Another name for `detection`, in which the network alone decides.
extends: detection
