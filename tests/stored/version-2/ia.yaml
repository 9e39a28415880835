methods: [{scheme: ia, estimator: trichotomy}]
slots: [36, 64]
trials: 3
