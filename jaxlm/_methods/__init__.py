"""Methods: how a step is proposed, judged and damped."""
