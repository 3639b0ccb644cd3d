terraform {
  backend "gcs" {
    bucket = "example-state"
    prefix = "development/app"
  }
}

# This block is why tfo runs the network first.
data "terraform_remote_state" "network" {
  backend = "gcs"
  config = {
    bucket = "example-state"
    prefix = "development/network"
  }
}

resource "terraform_data" "app" {
  # Until the network has been applied, it has no outputs.
  input = try(data.terraform_remote_state.network.outputs.name, "pending")
}
