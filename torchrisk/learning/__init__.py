"""The learners, one to a file behind the protocol in `learner`, and the loop that drives them."""
