ROLES = ("time", "observable", "mean", "variance", "sd", "sem", "fano", "cv", "cv2", "n", "value")
