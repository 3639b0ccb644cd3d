variable "environment" {
  type = string
}

variable "nodes" {
  type = number
}

variable "state_bucket" {
  type = string
}

# Each instance of the caller reads another network.
data "terraform_remote_state" "network" {
  backend = "gcs"
  config  = { bucket = var.state_bucket, prefix = format("2-networks/%s", var.environment) }
}

resource "terraform_data" "cluster" {
  input = { subnet = data.terraform_remote_state.network.outputs.subnet, nodes = var.nodes }
}

output "name" {
  value = "${var.environment}-cluster"
}
