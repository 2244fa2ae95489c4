"""The UAI formats for models, evidence and answers."""
