terraform {
  backend "gcs" {}
}

variable "state_bucket" {
  type = string
}

variable "nodes" {
  type = number
}

module "cluster" {
  source       = "../modules/cluster"
  environment  = terraform.workspace
  nodes        = var.nodes
  state_bucket = var.state_bucket
}

output "name" {
  value = module.cluster.name
}
