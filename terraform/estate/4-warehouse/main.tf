terraform {
  backend "gcs" {}
}

variable "state_bucket" {
  type = string
}

data "terraform_remote_state" "cluster" {
  backend   = "gcs"
  workspace = "production"
  config    = { bucket = var.state_bucket, prefix = "3-clusters" }
}

resource "terraform_data" "export" {
  input = data.terraform_remote_state.cluster.outputs.name
}
